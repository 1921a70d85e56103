"""Results to documents, files and pictures. Computes no statistic."""

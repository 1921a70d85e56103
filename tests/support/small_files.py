"""A trial of nine plots, as text."""

import io
import itertools

import errorstrata as es

YIELDS = [5, 7, 11, 6, 9, 11, 7, 8, 11]

PLOTS = [f"{b},{t},{y}" for (b, t), y in zip(itertools.product("123", "ABC"), YIELDS, strict=True)]

BODY = "\n".join(PLOTS)

PLAIN = f"block,trt,y\n{BODY}\n"


def read(text, **options):
    return es.read_table(io.StringIO(text), **options)


def with_columns(names, cells):
    return "\n".join([f"block,trt,y,{names}", *(f"{plot},{cell}" for plot, cell in zip(PLOTS, cells, strict=True))])

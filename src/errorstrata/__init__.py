from errorstrata.ancova.fit import Fit, anova
from errorstrata.ancova.many import anova_many
from errorstrata.design.design import Design
from errorstrata.errors import *
from errorstrata.mixed.fit import reml

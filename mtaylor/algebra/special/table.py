"""The rules of all special functions."""

from mtaylor.algebra.special import sinc

RULES = {sinc: sinc.rule}

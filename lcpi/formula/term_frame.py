"""A design as a DataFrame, for a model that picks its columns by name."""

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, IntArray
from lcpi._records import UserValue
from lcpi.data.labels import Labels
from lcpi.formula.encoder import Design, Part
from lcpi.formula.factors import Categorical
from lcpi.formula.filling import MISSING_LEVEL, indicator_name
from lcpi.formula.layout import product_columns


def _categories(factor: Categorical, codes: IntArray, absent: BoolArray | None) -> UserValue:
    if absent is None and all(isinstance(level, bool) for level in factor.levels):
        return np.array(factor.levels)[codes]
    # Some models know a category only by its place among the user's own.
    categories = [level for level in factor.declared or factor.levels if level != MISSING_LEVEL]
    places = Labels(codes, factor.levels).positions(categories)
    return pd.Categorical.from_codes(
        places if absent is None else np.where(absent, -1, places), pd.Index(categories)
    )


def term_frame(design: Design, part: Part) -> pd.DataFrame:
    """Each term under its own name: a factor as a Categorical, and with NaN where a value was filled in."""
    encoder, layout = design.encoder, design.layout(f"{part} features")
    indicators = {indicator_name(name) for name in encoder.fills}
    numbers, categories, start = [], {}, 0
    names: list[str] = []
    for product in layout.products:
        own, start = layout.names[start : start + product.width], start + product.width
        if product.factors[0] in indicators:
            continue
        gaps = [
            design.absent[name]
            for label in product.factors
            for name in encoder.reads[label]
            if name in design.absent
        ]
        absent = np.any(gaps, axis=0) if gaps else None
        factor = encoder.factors[product.factors[0]]
        if len(product.factors) == 1 and isinstance(factor, Categorical):
            categories[len(names)] = factor.label, _categories(factor, design.values[factor.label], absent)
            names.append(factor.label)
        else:
            columns = product_columns(product, encoder.factors, design.values)
            numbers.append(columns if absent is None else np.where(absent[:, None], np.nan, columns))
            names += own
    numeric = [name for place, name in enumerate(names) if place not in categories]
    frame = pd.DataFrame(np.hstack([np.zeros((len(design), 0)), *numbers]), columns=numeric)
    return pd.concat([frame, pd.DataFrame(dict(categories.values()))], axis=1)[names] if categories else frame

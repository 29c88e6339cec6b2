"""Intervals for household food expenditure, 250 francs long on average."""

from statsmodels.datasets import engel

import lcpi

data = engel.load_pandas().data
res = lcpi.fit("foodexp ~ income", data, length=250, variance="~ log(income)")
print(res.summary(), end="\n\n")
print(data.head().join(res.predict(data.head())[["fit", "lower", "upper", "length"]]).round(1))

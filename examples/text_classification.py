"""Tell two of Python's own packages apart from single lines of their source, by their words."""

import asyncio
import email
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

import krylane

lines, labels = [], []
for package in (asyncio, email):
    for path in sorted(Path(package.__file__).parent.glob("*.py")):
        found = {line.strip() for line in path.read_text("utf-8").splitlines()}
        long = sorted(line for line in found if len(line) > 40)
        lines += long
        labels += [package.__name__] * len(long)

words, y = TfidfVectorizer(), np.array(labels)
X, held_out = words.fit_transform(lines), np.arange(len(y)) % 5 == 0

model = krylane.LinearModel(X[~held_out], y[~held_out], l2=0.1, l1=0.05, intercept=True)
result = krylane.minimize(model)
weights, intercept = result.x[:-1], result.x[-1]

guesses = np.where(X[held_out] @ weights + intercept > 0, "email", "asyncio")
accuracy = np.mean(guesses == y[held_out])
print(result)
print(f"{accuracy:.0%} right on held-out lines, with {np.count_nonzero(weights)} words in use.")
print("Most like email:", *words.get_feature_names_out()[np.argsort(-weights)[:5]])
assert result.converged and accuracy > 0.85

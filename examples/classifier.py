"""A classifier: from two tables to the accuracy on rows that it has not seen.

    python examples/classifier.py [TRAIN TEST COLUMN]

With no files it writes two from the handwritten digits that come with scikit-learn, which are from the UCI
repository's "Optical Recognition of Handwritten Digits", by E. Alpaydin and C. Kaynak.
On a cluster (launched with --pip scikit-learn):
usec aws submit examples/classifier.py s3://BUCKET/train.parquet s3://BUCKET/test.parquet label
"""

import sys

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import classification_report

from usec_ray import ElasticMatrix
from usec_ray.estimators import LogisticRegression


def write_digits():
    digits = load_digits()
    table = np.random.default_rng(0).permutation(np.c_[digits.data, digits.target])
    for name, rows in ("digits-train.csv", table[:1400]), ("digits-test.csv", table[1400:]):
        np.savetxt(name, rows, "%d", ",", header=",".join([*digits.feature_names, "digit"]), comments="")
    return "digits-train.csv", "digits-test.csv", "digit"


train, test, column = sys.argv[1:] or write_digits()
with ElasticMatrix(train, target=column) as known, ElasticMatrix(test, target=column) as unseen:
    model = LogisticRegression(C=0.01).fit(known)
    codes = unseen.map_rows(lambda part, _: part.y)
    truth = np.array(unseen.classes)[codes] if unseen.classes else codes
    print(classification_report(truth, model.predict(unseen), digits=3))
    print(f"Held-out accuracy: {model.score(unseen):.3f}")

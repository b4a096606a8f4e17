"""scikit-learn's models as skl2onnx writes them by default, against scikit-learn itself."""

import numpy as np
import pytest
from network_runs import each_compiled_way
from onnx_support import loaded
from skl2onnx import to_onnx
from sklearn import linear_model, neural_network, preprocessing, svm, tree
from sklearn.pipeline import make_pipeline

import cse_compiler as cc

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, UNSEEN = np.float32(np.random.default_rng(0).normal([0, 5, -3, 1], [1, 2, 0.5, 4], (2, 60, 4)))
TARGET = X @ [1, -0.5, 2, 0.2]
MLP = {"hidden_layer_sizes": (7, 5), "max_iter": 20, "random_state": 0, "learning_rate_init": 0.05}
CLASSIFIERS = [
    linear_model.LogisticRegression(),
    linear_model.RidgeClassifier(),
    svm.LinearSVC(),
    neural_network.MLPClassifier(**MLP),
    make_pipeline(preprocessing.StandardScaler(), neural_network.MLPClassifier(activation="tanh", **MLP)),
]
OTHERS = [
    linear_model.LinearRegression(),
    linear_model.Lasso(0.1),
    neural_network.MLPRegressor(**MLP),
    make_pipeline(preprocessing.RobustScaler(), linear_model.Ridge()),
    preprocessing.MinMaxScaler(),
    preprocessing.MaxAbsScaler(),
    preprocessing.Normalizer(),
]


def trained(estimator, y, folder):
    return loaded(to_onnx(estimator.fit(X, y), X[:1]), folder)


def classes(*labels):
    return np.array(labels)[TARGET.argsort().argsort() * len(labels) // len(X)]


@pytest.mark.parametrize("labels", [(0, 1), (7, -2, 30)], ids=len)
@pytest.mark.parametrize("estimator", CLASSIFIERS, ids=lambda one: type(one).__name__)
def test_a_classifier(tmp_path, estimator, labels):
    label, scores = trained(estimator, classes(*labels), tmp_path).evaluate(UNSEEN)
    assert label.dtype == np.int64 and np.array_equal(label, estimator.predict(UNSEEN))
    if hasattr(estimator, "predict_proba"):
        np.testing.assert_allclose(scores, estimator.predict_proba(UNSEEN), atol=1e-5)


@pytest.mark.parametrize("estimator", OTHERS, ids=lambda one: type(one).__name__)
def test_a_regressor_or_a_scaler(tmp_path, estimator):
    y = trained(estimator, TARGET, tmp_path).evaluate(UNSEEN)
    wanted = (
        estimator.predict(UNSEEN)[:, None] if hasattr(estimator, "predict") else estimator.transform(UNSEEN)
    )
    np.testing.assert_allclose(y, wanted, atol=1e-4)


@each_compiled_way
def test_a_compiled_classifier(tmp_path, way):
    label, scores = way(trained(estimator := CLASSIFIERS[-1], classes(4, 9, 2), tmp_path), UNSEEN[:5])
    assert np.array_equal(label, estimator.predict(UNSEEN[:5]))
    np.testing.assert_allclose(scores, estimator.predict_proba(UNSEEN[:5]), atol=1e-5)


def test_labels_of_text_become_numbers(tmp_path):
    with pytest.warns(UserWarning, match="0 is 'cat', 1 is 'dog'"):
        model = trained(estimator := CLASSIFIERS[0], classes("dog", "cat"), tmp_path)
    assert np.array_equal(estimator.classes_[model.evaluate(UNSEEN)[0]], estimator.predict(UNSEEN))


def test_a_tree_is_refused_by_name(tmp_path):
    with pytest.raises(cc.CompileError, match="TreeEnsembleRegressor"):
        trained(tree.DecisionTreeRegressor(), TARGET, tmp_path)

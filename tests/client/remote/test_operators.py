"""Operators over gRPC: structure travels as data, and a block of products is one question."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import krylane
from benchmarks import matrix_free as problems
from krylane.operators import LowRank, Stencil
from krylane_client import streaming
from krylane_proto.encoder import Encoder
from tests.matrices import normal, poisson
from tests.operators import Counted


@pytest.fixture
def questions(monkeypatch):
    asked, answer = [], streaming._answer

    def noted(connection, question, *rest):
        asked.append(question)
        return answer(connection, question, *rest)

    monkeypatch.setattr(streaming, "_answer", noted)
    return asked


def test_probing_takes_few_round_trips_even_without_matmat(client, questions):
    A, b = poisson(50), normal(2500)
    flat = LinearOperator(A.shape, lambda v: A @ v + 0 * b * v, dtype=float)
    result = client.solve(flat, b)
    assert np.array_equal(result.x, krylane.solve(flat, b).x) and len(questions) <= 20
    assert result.converged and "sparse" in result.attempts[-1].reason


def test_a_client_without_block_products_is_asked_column_by_column(client, questions, monkeypatch):
    encode = Encoder._client_operator

    def as_released(self, name, value, message):
        encode(self, name, value, message)
        message.ClearField("matmat")
        message.ClearField("rmatmat")

    monkeypatch.setattr(Encoder, "_client_operator", as_released)
    assert client.solve(box := Counted(poisson(50)), normal(2500)).converged
    assert client.lstsq(box, normal(2500), damp=1.0).converged
    assert len(questions) == box.products == box.calls


def test_columns_share_their_round_trips(client, questions):
    A, B = problems.gp_rbf(400)["operator"], normal(400, 32)
    result = client.solve(A, B)
    assert np.linalg.norm(B - A @ result.x) < 1e-8 * np.linalg.norm(B) and len(questions) < 20


def test_structure_sparsity_and_damping_values_travel_as_data(client, questions):
    A, b, blur = poisson(30), normal(900), Stencil(np.exp(-(np.arange(-99, 100) ** 2) / 9), 900)
    for call, operator, options in (
        ("solve", A + LowRank(normal(900, 5)), {}),
        ("lstsq", blur, {"damp": [0.1, 1, 0.01]}),
        ("lstsq", A, {"approximation": A @ A}),
    ):
        here, there = (getattr(each, call)(operator, b, **options) for each in (krylane, client))
        assert there.converged and there.preconditioner == here.preconditioner
        np.testing.assert_allclose(there.x, here.x, atol=1e-6 * np.abs(here.x).max())
    assert not questions
    assert client.solve(Counted(A), b, sparsity=A != 0).converged and len(questions) <= 7

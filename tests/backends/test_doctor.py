"""The block that `gpubsm doctor` prints about a GPU."""

import re

import pytest

from gpubsm._backends.cuda import sources
from gpubsm._cli import gpu_report
from gpubsm._cli.main import main
from tests.simulator import simulated_gpu

pytestmark = pytest.mark.cuda_sim


@pytest.fixture(autouse=True)
def small_shapes(monkeypatch):
    monkeypatch.setattr(gpu_report, "SHAPES", [(9, 13)])
    monkeypatch.setattr(gpu_report, "PASS_SHAPES", [(33, 40)])
    monkeypatch.setattr(gpu_report, "MARGIN_SHAPES", [(40, 100)])
    monkeypatch.setattr(gpu_report, "TIMED_SHAPE", (300, 32))
    monkeypatch.setattr(gpu_report, "COPIED_BYTES", 1000)


@pytest.fixture
def one_variant(monkeypatch):
    monkeypatch.setattr(sources, "VARIANTS", [sources.PassVariant.of_products("float32")])


def status_and_report(capsys, **settings):
    with simulated_gpu(**settings):
        status = main(["doctor", "--no-compile"])
    return status, capsys.readouterr().out.split("```")[1]


def test_doctor_checks_and_times_every_kernel(capsys):
    status, report = status_and_report(capsys)
    assert status == 0
    assert report.count("\nok ") == len(sources.VARIANTS) + 1 + len(sources.FILTER_CELLS)
    assert all(word in report for word in ("gpubsm 0.", "driver", "pair_gains", "sift", "%"))
    for variant in sources.VARIANTS:
        if isinstance(variant, sources.PassVariant):
            (line,) = re.findall(f"pass {variant.metric} {variant.feature} .*", report)
            assert all(kernel.split()[0] in line for kernel in variant.kernels)
    assert re.search(r"float16 filter's error, of its margin: [5-7]\d% on the worst rows", report)
    assert report.count("by bare cuBLAS") == 2


@pytest.mark.filterwarnings("ignore:the GPU's float16 products")
def test_doctor_fails_a_card_whose_products_exceed_the_margin(capsys, one_variant):
    status, report = status_and_report(capsys, fault=0.002)
    assert status == 1
    assert "FAILED the float16 filter's error" in report
    assert "ok     the float32 filter's error" in report


def test_doctor_names_a_missing_cublas_and_tests_the_rest(capsys, one_variant):
    status, report = status_and_report(capsys, has_cublas=False)
    assert status == 1
    assert re.search("FAILED cuBLAS cannot be used.*libcublas.*pip install", report)
    assert "ok     pass " in report
    assert "A symmetric pass" in report
    assert "bare cuBLAS" not in report


def test_doctor_reports_tf32(capsys, one_variant):
    status, report = status_and_report(capsys, tf32=True)
    assert status == 0
    assert "rounds float32 to TF32" in report

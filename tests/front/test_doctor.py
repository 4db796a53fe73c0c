"""The self-check passes on a sound machine, and fails on one that computes wrongly."""

import shutil

import jax

import tdsjax as tds
from tdsjax.front.cli.doctor import doctor


def failed(report):
    return [check["name"] for check in report.data["checks"] if not check["passed"]]


def test_this_machine_is_sound():
    report = doctor()
    assert (report.status, failed(report), report.text.count(" ok ")) == (0, [], 4)
    assert report.data["precision"] == "float64"
    assert report.data["versions"]["jax"] == jax.__version__
    assert len(report.data["devices"]) == jax.local_device_count()


def test_wrong_answers_and_crashes_are_reported(monkeypatch):
    def crash(*arguments, **options):
        raise RuntimeError("no kernel image")

    abscissa = tds.spectral_abscissa
    monkeypatch.setattr(tds, "spectral_abscissa", lambda plant: abscissa(plant) + 1e-7)
    monkeypatch.setattr(tds, "chart", crash)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(shutil, "which", lambda name: name)
    report = doctor()
    assert (report.status, failed(report)) == (1, ["spectral abscissa", "certified chart"])
    assert "no kernel image" in report.text and "cuda12 or cuda13" in report.text


def test_a_backend_that_does_not_start_is_explained(monkeypatch):
    def refuse():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(jax, "local_devices", refuse)
    report = doctor()
    assert report.status == 1 and "JAX_PLATFORMS=cpu" in report.text

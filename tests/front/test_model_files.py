"""Models and matrices from files, against their characteristic functions written out."""

from cmath import exp

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix
from scipy.special import lambertw

from tdsjax import TdsError
from tdsjax.front.model_files import read_matrix, read_system, read_transfer

s = 0.3 + 0.7j
A0 = np.array([[0.0, 1.5], [-2.25, -0.5]])
A1 = np.array([[0.1, 0.0], [0.3, -0.2]])
H1 = np.array([[0.2, 0.1], [0.0, 0.3]])
RETARDED = s * np.eye(2) - A0 - A1 * exp(-0.7 * s)
NEUTRAL = RETARDED + s * H1 * exp(-0.4 * s)
CSV = "0,1.5\n-2.25,-0.5\n"


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        if isinstance(content, dict):
            savemat(path, content) if name.endswith(".mat") else np.savez(path, **content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def cell_array(*matrices):
    cells = np.empty(len(matrices), dtype=object)
    cells[:] = list(matrices)
    return cells


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encoding_and_line_endings_do_not_matter(write, encoding, newline):
    def saved(name, text):
        return write(name, text.replace("\n", newline).encode(encoding))

    np.testing.assert_array_equal(read_matrix(saved("A.csv", CSV)), A0)
    text = saved("m.txt", "# Lag\ns + 2\n + e^(−sτ)\n\nτ = 0.7 % seconds\n")
    toml = saved("m.toml", 'formula = "s + 2 + e^(−sτ)"\n[parameters]\n"τ" = 0.7\n')
    for path in (text, toml):
        assert complex(read_system(path)(s)) == pytest.approx(s + 2 + exp(-0.7 * s))


@pytest.mark.parametrize(
    "text",
    [
        "0;1,5\n-2,25;-0,5",
        "sep=;\n0;1,5;\n;;\n-2,25;-0,5;\n",
        "State matrix; draft 2\n\nx1,x2\n0,1.5\n\n-2.25,-0.5\n,\n",
        "Matrix A 0\n   0.0e+00   1.5e+00\n  -2.25  -.5\n",
        "0\t1,5\n-2,25\t-0,5\n",
        "0 1,5\n-2,25 -0,5\n",
        '"0","1,5"\n"-2,25","-0,5"\n',
        "# saved by NumPy\n0, 1.5\n−2.25, −0.5\n",
        ",0,1.5\n,-2.25,-0.5\n",
        "```csv\n0,1.5\n-2.25,-0.5\n```\n",
    ],
)
def test_table_as_people_save_it(write, text):
    np.testing.assert_array_equal(read_matrix(write("A.csv", text)), A0)


@pytest.mark.parametrize(
    ("words", "encoding"), [("Öl, Größe", "cp1252"), ("Матрица 1", "cp1251"), ("行列表", "cp932")]
)
def test_a_legacy_code_page_in_a_title_or_comment_is_read(write, words, encoding):
    def saved(name, text):
        return write(name, text.encode(encoding))

    np.testing.assert_array_equal(read_matrix(saved("A.csv", f"{words}\n# {words}\n{CSV}")), A0)
    text = saved("m.txt", f"# {words}\ns + k\nk = 2 % {words}")
    toml = saved("m.toml", f'title = "{words}"\nformula = "s + 2"  # {words}')
    for path in (text, toml):
        assert complex(read_system(path)(s)) == pytest.approx(s + 2)


def test_complex_table(write):
    matrix = read_matrix(write("A.csv", "1+2i,(0.5-1e-1j)\n3,-4i"))
    np.testing.assert_array_equal(matrix, [[1 + 2j, 0.5 - 0.1j], [3, -4j]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2\n3,x\n", "Line 2, column 2: 'x' is not a number"),
        ("k,2\n3,4\n", "Line 1, column 1"),
        ("NaN,NaN\n3,4\n", "Line 1, column 1"),
        ("#N/A,#N/A\n3,4\n", "Line 1, column 1"),
        ("a,b\n,1\n,2\n", "empty entry"),
        ("1,,2\n3,4,5\n", "empty entry"),
        ("1\t\t2\n3\t\t5\n", "empty entry"),
        (",0,1\n0,1,2\n1,3,4\n", "empty entry"),
        ("0,1,5\n-2,25,-0,5\n", "decimal commas"),
        ("1,05\n2,25\n", "decimal comma"),
        ("1.234;2\n3;4\n", "ambiguous"),
        ('"1,234",2\n3,4\n', "ambiguous"),
        ("1.5;2,5\n3;4\n", "one decimal mark"),
        ("(5),1\n3,4\n", "not a number"),
        ("1e999\n", "float64"),
        ("Title\n", "no numbers"),
        ("", "empty"),
        ("–1,–2\n3,4\n".encode("cp1252"), "Line 1 is not UTF-8"),
        ("–1,–2\n3,4\n", "Line 1, column 1"),
        ("1,2\n3,4µ\n".encode("cp1252"), "Line 2 is not UTF-8"),
    ],
)
def test_doubtful_table_is_refused(write, content, cause):
    with pytest.raises(TdsError, match=rf"A\.csv: .*{cause}"):
        read_matrix(write("A.csv", content))


@pytest.mark.parametrize("name", ["m.mat", "m.npz"])
def test_matrix_from_an_archive(write, name):
    np.testing.assert_array_equal(read_matrix(write(name, {"M": A0})), A0)
    path = write(name, {"M": A0, "N": A1})
    np.testing.assert_array_equal(read_matrix(path, name="N"), A1)
    with pytest.raises(TdsError, match="holds M, N"):
        read_matrix(path)


def test_keywords_override_the_file_under_any_spelling(write):
    plant = read_system(write("m.txt", "s + k e^(-sτ₁)\nk = 2\ntau1 = 1"), **{"τ₁": 3.0})
    assert complex(plant(s)) == pytest.approx(s + 2 * exp(-3 * s))


def test_values_may_be_arithmetic_and_share_a_line(write):
    plant = read_system(
        write("m.txt", "```\ns + k e^(-sτ) = a, τ = 2π/3\nk\xa0= 1/4; a = -1;\n```")
    )
    assert plant.params == pytest.approx({"k": 0.25, "tau": 2 * np.pi / 3, "a": -1})


def test_toml_coefficients(write):
    path = write("m.toml", 'coefs = [[1, 0.1, 1], [0.4, 0, 0]]\ndelays = [0, "τ"]')
    expected = s**2 + 0.1 * s + 1 + 0.4 * exp(-2 * s)
    assert complex(read_system(path, tau=2.0)(s)) == pytest.approx(expected)


def test_toml_matrices_are_found_beside_the_model(write):
    write("A0.csv", CSV)
    write("plant.mat", {"Ad": A1, "B": A0})
    path = write(
        "m.toml",
        """
        matrices = ["A0.csv", { file = "plant.mat", name = "Ad" }]
        delays = [0, "tau"]
        neutral = [[[0.2, 0.1], [0, 0.3]]]
        neutral_delays = [0.4]
        parameters = { tau = 0.7 }
        """,
    )
    np.testing.assert_allclose(read_system(path)(s), NEUTRAL)


@pytest.mark.parametrize(
    ("name", "variables", "expected"),
    [
        ("m.npz", {"A0": A0, "A1": A1, "delays": [0, 0.7], "B": A1}, RETARDED),
        ("m.npz", {"A": [A0, A1], "delays": [0, 0.7]}, RETARDED),
        ("m.npz", {"A": [A1, A0], "delays": [0.7, 0], "E": np.eye(2)}, RETARDED),
        ("m.npz", {"A0": A0, "A1": A1 / 2, "A2": A1 / 2, "tau1": 0.7, "tau2": 0.7}, RETARDED),
        ("m.mat", {"A": csc_matrix(A0), "Ad": A1, "tau": 0.7}, RETARDED),
        ("m.mat", {"A": np.dstack([A0, A1 / 2, A1 / 2]), "hA": [0, 0.7, 0.7]}, RETARDED),
        ("m.mat", {"plant": {"A": cell_array(A0, A1), "hA": [0, 0.7]}}, RETARDED),
        ("m.mat", {"A": cell_array(A0, A1), "hA": [0, 0.7], "H": H1, "hH": 0.4}, NEUTRAL),
        ("m.npz", {"A0": A0, "A1": A1, "tau1": 0.7, "tau_max": 3, "max_delay": 3}, RETARDED),
        ("m.mat", {"A": A0, "Ad": A1, "h": 0.7, "Ts": 0, "InputDelay": [0, 0], "E": []}, RETARDED),
        ("m.mat", {"A": A0, "Ad": A1, "h": 0.7, "C": np.eye(2), "run": {"by": "me"}}, RETARDED),
        ("m.mat", {"A": A0, "hA": 0.7, "B": A1, "hB": 2}, s * np.eye(2) - A0 * exp(-0.7 * s)),
        ("m.npz", {"A": A0, "tau": 0.7}, s * np.eye(2) - A0 * exp(-0.7 * s)),
        ("m.npz", {"A": A0, "B": A1, "C": H1, "D": H1}, s * np.eye(2) - A0),
    ],
)
def test_state_space_archive(write, name, variables, expected):
    np.testing.assert_allclose(read_system(write(name, variables))(s), expected)


MASS = np.array([[1.0, 2], [2, 4]])
PENCIL = RETARDED + s * (MASS - np.eye(2))
B, C = np.array([[1.0], [0.5]]), np.array([[2.0, -1]])
STATES = {"A0": A0, "A1": A1, "tau": 0.7}
STATES_IN_TOML = f"matrices = [{A0.tolist()}, {A1.tolist()}]\ndelays = [0, 0.7]\n"


def test_a_descriptor_model_without_ports_is_a_system(write):
    for name, content in [
        ("m.npz", STATES | {"E": MASS}),
        ("m.mat", STATES | {"E": csc_matrix(MASS), "B": B}),
        ("m.toml", f"{STATES_IN_TOML}E = {MASS.tolist()}"),
    ]:
        np.testing.assert_allclose(read_system(write(name, content))(s), PENCIL)
        with pytest.raises(TdsError, match="no input or output"):
            read_transfer(write(name, content))


@pytest.mark.parametrize(
    ("read", "name", "content", "matrix", "factor"),
    [
        (read_system, "m.mat", {"E": MASS, "B": B.ravel(), "C": C}, PENCIL, 1),
        (read_transfer, "m.npz", {"B": B, "C": C, "D": 0}, RETARDED, 1),
        (read_transfer, "m.npz", {"B": B, "C": C, "H": H1, "hH": 0.4}, NEUTRAL, 1),
        (read_transfer, "m.npz", {"B": np.dstack([B, B]), "hB": [0, 2], "C": C}, RETARDED, None),
        (read_transfer, "m.mat", {"B": B, "C": cell_array(C, C), "hC": [0, 2]}, RETARDED, None),
        (read_system, "m.toml", f"E = {MASS.tolist()}\nB = [1, 0.5]\nC = [2, -1]", PENCIL, 1),
        (
            read_system,
            "m.toml",
            "B = ['B.csv']\nB_delays = [2]\nC = [2, -1]",
            RETARDED,
            exp(-2 * s),
        ),
    ],
)
def test_a_model_with_ports_is_a_transfer(write, read, name, content, matrix, factor):
    write("B.csv", "1\n0.5\n")
    block = read(write(name, STATES_IN_TOML + content if name == "m.toml" else STATES | content))
    expected = (factor or 1 + exp(-2 * s)) * (C @ np.linalg.solve(matrix, B)).item()
    np.testing.assert_allclose(block(s), expected)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.npz", STATES | {"B1": B, "B2": B, "C": C}, "B1, B2 could be delayed terms or separate"),
        ("m.npz", STATES | {"E": MASS, "H": H1, "hH": 1}, "E and neutral terms"),
        ("m.npz", {"E": [[0, 1], [0, 0]], "A": np.eye(2)}, "higher index"),
        ("m.toml", f"{STATES_IN_TOML}B = [1, 0]", "both B and C"),
        ("m.toml", f"{STATES_IN_TOML}[parameters]\nE = [[1, 0], [0, 0]]", "Move it above"),
        ("m.toml", 'formula = "s + 1"\nE = 1', "'E' is not one of"),
    ],
)
def test_a_faulty_descriptor_model_is_refused_by_cause(write, name, content, cause):
    with pytest.raises(TdsError, match=cause):
        read_transfer(write(name, content))


def test_a_parameter_may_have_the_name_of_a_matrix(write):
    path = write("m.toml", 'formula = "s + B exp(-s D)"\n[parameters]\nB = 2\nD = 0.5')
    np.testing.assert_allclose(read_system(path)(s), s + 2 * exp(-0.5 * s))


def test_cells_are_counted_down_the_columns(write):
    cells = cell_array(A0, 0 * A0, A1, 0 * A0).reshape(2, 2)
    plant = read_system(write("m.mat", {"A": cells, "hA": [0, 0.7, 2, 3]}))
    np.testing.assert_allclose(plant(s), RETARDED)


@pytest.mark.parametrize("name", ["m.mat", "m.npz"])
@pytest.mark.parametrize("size", [1, 2])
def test_a_and_b_with_a_delay_have_two_readings(write, name, size):
    A, B = -np.eye(size), -3 * np.eye(size)
    with pytest.raises(TdsError, match=r"A x \+ B x\(t - tau\), or x' = A x\(t - tau\).*A0 and A1"):
        read_system(write(name, {"A": A, "B": B, "tau": 1}))
    root = lambertw(-3 * np.e) - 1  # 0.214 + 2.096j
    renamed = read_system(write(name, {"A0": A, "A1": B, "tau": 1}))
    np.testing.assert_allclose(renamed(root), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"Ts": 0.1}, "Ts marks a model in discrete time"),
        ({"Ts": -1}, "Ts marks"),
        ({"dt": True}, "dt marks"),
        ({"sample_time": 0.1}, "sample_time marks"),
        ({"domain": "discrete"}, "domain marks"),
        ({"InputDelay": [0, 0.7]}, "InputDelay delays an input"),
        ({"OutputDelay": 1}, "OutputDelay delays"),
        ({"ioDelay": 1}, "ioDelay delays"),
        ({"InternalDelay": 1}, "InternalDelay looks like a delay"),
        ({"tau2": 1}, "tau2 looks like a delay"),
        ({"hH": 1}, "hH looks like a delay"),
        ({"E": 2}, "E has no known role|E has the shape"),
        ({"A_delayed": A1}, "A_delayed"),
    ],
)
def test_a_field_that_changes_the_meaning_is_refused_by_name(write, extra, cause):
    model = {"A0": A0, "A1": A1, "tau": 0.7}
    for name, content in [
        ("m.npz", model | extra),
        ("m.mat", model | extra),
        ("m.mat", {"plant": model | extra}),
        ("m.mat", model | {"options": {"more": extra}}),
    ]:
        with pytest.raises(TdsError, match=cause):
            read_system(write(name, content))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("A.mat", {"A": A0, "Ts": 0.1}),
        ("A.csv", f"# Plant, Ts = 0.1\n{CSV}"),
        ("A.csv", f"Sample time (s): 0.1\n{CSV}"),
        ("A.csv", f"InputDelay,2,s\n{CSV}"),
    ],
)
def test_a_toml_model_refuses_a_matrix_with_timing_of_its_own(write, name, content):
    variable = "A" if name == "A.mat" else None
    np.testing.assert_array_equal(read_matrix(write(name, content), variable), A0)
    entry = f'{{ file = "{name}", name = "A" }}' if variable else f'"{name}"'
    with pytest.raises(TdsError, match="(Ts|Sample time) marks|InputDelay delays"):
        read_system(write("m.toml", f"matrices = [{entry}]\ndelays = [0]"))


def test_stored_delay_can_be_varied(write):
    plant = read_system(write("m.npz", {"A": [A0, A1], "delays": [0, 5.0]}), tau=0.7)
    np.testing.assert_allclose(plant(s), RETARDED)


def test_cube_from_matlab_is_stacked_along_its_last_axis(write):
    path = write("m.mat", {"A": np.dstack([A0, A1]), "hA": [0, 0.7]})
    with pytest.raises(TdsError, match="ambiguous"):
        read_system(path)
    header = b"MATLAB 5.0 MAT-file, Platform: GLNXA64,".ljust(116)
    plant = read_system(write("m.mat", header + path.read_bytes()[116:]))
    np.testing.assert_allclose(plant(s), RETARDED)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.txt", "My model\n-s + 1", "looks like a title"),
        ("m.txt", "s + k\nk = 0,5", "Line 2: '0,5'"),
        ("m.txt", "s + k\nk = 0.5 s", "no comma or unit"),
        ("m.txt", "s + 5%", "percent sign"),
        ("m.txt", "s + τ\nτ = 1\ntau = 2", "given twice"),
        ("m.csv", CSV, "TOML model"),
        ("m.toml", "formula = s + 1", "not valid TOML"),
        ("m.toml", 'title = "x"', "exactly one of"),
        ("m.toml", 'formula = "s + k"\nk = 1', r"under \[parameters\]"),
        ("m.toml", 'formula = "s + k"\n[parameters]\nk = "0,5"', "parameter k"),
        ("m.toml", "matrices = [1]\n[parameters]\ndelays = [0]", "Move it above"),
        ("m.toml", "matrices = [1]\ndelays = [0]\nneutral = [0.5]", "neutral_delays"),
        ("m.toml", "matrices = [[0, 1], [2, 3]]\ndelays = [0, 1]", "not a matrix"),
        ("m.toml", 'matrices = ["no.csv"]\ndelays = [0]', r"no\.csv: The file cannot be read"),
        ("m.toml", "coefs = [[1, 1], [1]]\ndelays = [0, 1]", "differ in length"),
        ("m.toml", "coefs = [[1, true]]\ndelays = [0]", "not a finite number"),
        ("m.npz", {"A": cell_array(A0, A1)}, "pickled"),
        ("m.txt", "s + exp(-s τ)".encode("cp1253"), "Line 1 is not UTF-8"),
        ("m.toml", 'formula = "s + τ"'.encode("cp1253"), "formula is not UTF-8"),
        (
            "m.toml",
            'formula = "s + k"\n[parameters]\nτ = 1'.encode("cp1253"),
            "Line 3 is not UTF-8",
        ),
        ("m.toml", "matrices = [1]\ndelays = [0]\nTs = 0.1", "'Ts'"),
        ("m.toml", "matrices = [1]\ndelays = [0]\n[parameters]\nTs = 0.1", "'Ts'"),
        ("m.toml", "matrices = [1]\ndelays = [0]\n[description]\nTs = 0.1", "Ts marks"),
        ("m.npz", {"A": -1, "B": -3, "h": 1}, r"A x \+ B x\(t - h\)"),
        ("m.npz", {"A": A0, "B": A1}, r"A x \+ B x\(t - tau\)"),
        ("m.npz", {"A": A0, "B": A1, "C": H1, "delays": [0, 1]}, "A0 and A1"),
        ("m.npz", {"A": A0, "B": [[0], [1]], "tau": 1}, r"B u\(t - tau\)"),
        ("m.npz", {"A": A0, "Ad": A1, "D": H1, "tau": 1}, "D could be a neutral term"),
        ("m.npz", {"M": A0}, "no A or A0"),
        ("m.npz", {"A0": A0, "A2": A1}, "no gap"),
        ("m.npz", {"A0": A0, "A1": A1, "delays": [0, 1, 2]}, "a delay for each matrix"),
        ("m.npz", {"A0": A0, "M": A1}, "M has no known role"),
        ("m.npz", {"A0": A0 * np.nan}, "NaN"),
        ("m.npz", b"PK damaged", "cannot be read as .npz"),
        ("m.mat", b"damaged" * 30, "cannot be read as .mat"),
        ("m.mat", b"MATLAB 7.3 MAT-file", "-v7"),
    ],
)
def test_faulty_model_is_refused_by_cause(write, name, content, cause):
    with pytest.raises(TdsError, match=cause) as refusal:
        read_system(write(name, content))
    assert name in str(refusal.value)

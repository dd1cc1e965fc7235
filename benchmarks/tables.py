"""The real multi-study tables, read as a researcher would: labels left out, and intakes and counts logged."""

import numpy as np
import pandas as pd

import bifax
from benchmarks.common import DATA

#: Each table's file, and its columns that are not variables.
TABLES = {
    "bfi": ("real/bfi.csv", ["gender", "age"]),
    "mood_msq": ("real/mood_msq.csv.gz", ["form"]),
    "epi_binary": ("real/epi_binary.csv", []),
    "holzinger": ("real/holzinger.csv", ["grade", "sex", "age_months"]),
    "nhanes_foods": ("real/nhanes_foods.csv.gz", ["age", "sex", "cycle"]),
    "nhanes_phthalates": ("real/nhanes_phthalates.csv.gz", ["weight", "creatinine", "age", "sex"]),
    "rnamix": ("real/rnamix.csv.gz", ["H2228_prop", "H1975_prop", "HCC827_prop", "mRNA_amount", "depth"]),
    "kang_pbmc": ("real/kang_pbmc.csv.gz", ["condition", "cell_type"]),
    "bladder": ("real/bladder.csv.gz", ["cancer", "outcome"]),
    "crc_counts": ("real/crc_counts.csv", ["status"]),
    "crc_abundance": ("real/crc_abundance.csv.gz", ["status"]),
    "math_exam": ("real/math_exam.csv", ["gender"]),
    "hs1939": ("real/hs1939.csv", ["sex", "age_months"]),
    "pbcseq": ("real/pbcseq.csv", ["person", "day", "age", "sex"]),
    "state_anxiety": ("real/state_anxiety.csv.gz", ["person", "time"]),
    "breast_tcga": ("real/breast_tcga.csv.gz", ["subtype"]),
    "nutrimouse": ("real/nutrimouse.csv", ["diet"]),
    "gut_cohorts": ("real/gut_cohorts.csv.gz", ["person", "status"]),
    "glioblastoma": ("real/glioblastoma.csv.gz", ["donor", "condition"]),
    "ovarian": ("ovarian.csv", []),
}
#: Six of the tables with at most 100 variables.
NARROW = list(TABLES)[:6]
#: The tables on which the wait for the command is measured.
FIRST_ELEVEN = list(TABLES)[:11]


def frame(name: str) -> pd.DataFrame:
    """The study column and the variables."""
    file, labels = TABLES[name]
    table = pd.read_csv(DATA / file)
    values = table.drop(columns=["study", *labels])
    if name == "rnamix":
        values = np.log1p(1e4 * values.div(table["depth"], axis=0))
    elif name == "nhanes_phthalates":
        values = np.log(values)
    elif name == "crc_abundance":
        values = np.log1p(1e5 * values)
    elif name in ("nhanes_foods", "kang_pbmc", "crc_counts", "glioblastoma"):
        values = np.log1p(values)
    elif name == "pbcseq":
        laboratory = values.columns[values.nunique() > 5]
        values[laboratory] = np.log(values[laboratory])
    elif name == "gut_cohorts":
        genera = values.filter(like="genus:").columns
        metabolites = values.filter(like="metabolite:").columns
        values[genera] = np.log1p(1e5 * values[genera])
        raw = ~table["study"].str.lower().str.startswith("kim")  # Kim's were logged by their authors
        values.loc[raw, metabolites] = np.log(values.loc[raw, metabolites])
    return pd.concat([table["study"], values], axis=1)


def studies(name: str) -> bifax.Studies:
    table = frame(name)
    return bifax.Studies.from_frame(table, "study", variables=list(table.columns[1:]), join="outer")


def largest_study(name: str) -> np.ndarray:
    table = frame(name)
    return table[table["study"] == table["study"].mode()[0]].iloc[:, 1:].to_numpy(float)

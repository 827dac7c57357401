"""The simulation study of Dumitrescu, Qian and Rao.

``python -m qifsurvey.simulation`` runs it whole, and prints its three tables.
"""

from qifsurvey.simulation.population import Population, population
from qifsurvey.simulation.study import run_study
from qifsurvey.simulation.tables import Study

__all__ = ["Population", "Study", "population", "run_study"]

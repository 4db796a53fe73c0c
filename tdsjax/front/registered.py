"""Importing this gives results their plots, file formats and notebook displays."""

# ruff: noqa: F401
import tdsjax.front.exports
import tdsjax.front.notebook
import tdsjax.front.plots.chart
import tdsjax.front.plots.essential
import tdsjax.front.plots.frequency
import tdsjax.front.plots.locus
import tdsjax.front.plots.margins
import tdsjax.front.plots.multipliers
import tdsjax.front.plots.optimum
import tdsjax.front.plots.response
import tdsjax.front.plots.roots
import tdsjax.front.plots.steps
import tdsjax.front.saving

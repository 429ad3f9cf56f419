//! Plots, HTML and JUnit from results.

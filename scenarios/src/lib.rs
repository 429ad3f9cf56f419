//! Scenario files, their runner, scoring, gates and campaigns.

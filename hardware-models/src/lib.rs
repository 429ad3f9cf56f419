//! Physics of each part of a trapped-ion lab.

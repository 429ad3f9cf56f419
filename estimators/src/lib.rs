//! Hamiltonian, pulse, wavefront and Lindblad estimators.

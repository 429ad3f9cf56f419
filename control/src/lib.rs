//! Waveform design and iterative learning control.

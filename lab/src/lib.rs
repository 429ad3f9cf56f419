//! The backend trait, measurements, waveforms and their files.

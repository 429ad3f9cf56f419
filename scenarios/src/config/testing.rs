//! Gates and campaigns.

section! {
    Gate {
        /// The metric's name.
        metric: String = String::new();
        /// Its lowest allowed value.
        min: Option<f64> = None;
        /// Its highest.
        max: Option<f64> = None;
    }
}

section! {
    Campaign {
        /// The runs that `iontwin check` makes, and the fewest on which the gates below are judged.
        runs: u64 = 20, in 2..=1_000_000_000;
        /// Keys that are drawn anew for each run.
        vary: Vec<Vary> = Vec::new();
        /// Bounds on the metrics of the whole campaign.
        gates: Vec<Gate> = Vec::new();
    }
}

section! {
    Vary {
        /// A dotted key, such as `truth.beam.peak_rabi_mhz`.
        key: String = String::new();
        /// The lowest and the highest value.
        range: [f64; 2] = [0.0; 2];
        /// Whether the logarithm is uniform, rather than the value.
        log: bool = false;
    }
}

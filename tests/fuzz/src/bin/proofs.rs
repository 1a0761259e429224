#![no_main]
use wedge_fuzz::{proofs, write_corpus};

libfuzzer_sys::fuzz_target!(init: write_corpus(proofs::seeds()), |input: &[u8]| proofs::run(input));

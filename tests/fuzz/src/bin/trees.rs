#![no_main]
use wedge_fuzz::{trees, write_corpus};

libfuzzer_sys::fuzz_target!(init: write_corpus(trees::seeds()), |input: &[u8]| trees::run(input));

#![no_main]
use wedge_fuzz::{storage, write_corpus};

libfuzzer_sys::fuzz_target!(init: write_corpus(storage::seeds()), |input: &[u8]| storage::run(input));

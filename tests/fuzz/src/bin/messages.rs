#![no_main]
use wedge_fuzz::{messages, write_corpus};

libfuzzer_sys::fuzz_target!(init: write_corpus(messages::seeds()), |input: &[u8]| messages::run(input));

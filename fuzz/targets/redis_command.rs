#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rowhome::fuzz::redis_command(input));

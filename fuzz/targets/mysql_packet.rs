#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rowhome::fuzz::mysql_packet(input));

//! Scripts that must give on three regions what they give on one plain server.

macro_rules! scenarios {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            rowhome_tests::cluster::mysql::play(include_str!(concat!(stringify!($name), ".steps")));
        }
    )*};
}

scenarios!(
    applications,
    bulk,
    cascades,
    engines,
    ids,
    indexes,
    locks,
    named_locks,
    refusals,
    routines,
    schema,
    sequences,
    sessions,
    statements,
    transactions,
    types,
    unique
);

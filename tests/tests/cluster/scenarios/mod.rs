//! Scripts that must give on three regions what they give on one plain server. `play` explains their format.

mod extremes;
mod trust;

macro_rules! scenarios {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            rowhome_tests::cluster::play(include_str!(concat!(stringify!($name), ".steps")));
        }
    )*};
}

scenarios!(
    advisory,
    applications,
    code,
    computed,
    icu,
    ids,
    known_keys,
    large_objects,
    locks,
    made,
    pad,
    references,
    refusals,
    roles,
    schema,
    serializable,
    sessions,
    sets,
    statements,
    transactions,
    types,
    unique,
    unlogged,
    values
);

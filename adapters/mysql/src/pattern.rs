//! The LIKE patterns by which grants name databases, and accounts name hosts.

pub fn matches(pattern: &str, name: &str) -> bool {
    let (name, mut marks): (Vec<_>, _) = (name.chars().collect(), pattern.chars());
    // For each length: whether the pattern so far matches that much of the name.
    let mut reached: Vec<_> = (0..=name.len()).map(|length| length == 0).collect();
    while let Some(mark) = marks.next() {
        let wanted = if mark == '\\' { marks.next() } else { Some(mark).filter(|mark| !"%_".contains(*mark)) };
        let step = |length: usize| match mark {
            '%' => reached[..=length].contains(&true),
            _ => length > 0 && reached[length - 1] && wanted.is_none_or(|wanted| wanted == name[length - 1]),
        };
        reached = (0..=name.len()).map(step).collect();
    }
    reached[name.len()]
}

#[test]
fn patterns_match_as_like_does() {
    let matching = ["app", "a%", "%", "_pp", "%p%p", "ap\\p"].map(|pattern| matches(pattern, "app"));
    let others = ["ap", "a\\%", "\\_pp", "app_", "%a", "App"].map(|pattern| matches(pattern, "app"));
    assert_eq!((matching, others), ([true; 6], [false; 6]));
}

//! The guide's tables for other systems' lock modes.

use grainlock::{Error, LockManager, Mode};

/// The names in a table of the guide, each with its mode.
fn recipe(header: &str) -> Vec<(&'static str, Mode)> {
    let lines = include_str!("../../notes/guide.md").lines();
    let rows = lines.skip_while(|line| !line.starts_with(header)).skip(2);
    let row = |line: &'static str| {
        let cells: Vec<_> = line
            .split('|')
            .map(|it| it.trim_matches([' ', '`']))
            .collect();
        (cells[1], cells[2].parse().unwrap())
    };
    rows.take_while(|line| !line.is_empty()).map(row).collect()
}

/// Each row has an X for each mode that it conflicts with, as in PostgreSQL's "Explicit Locking".
fn assert_conflicts(header: &str, expected: &[(&str, &str)]) {
    let modes = recipe(header);
    let locks = LockManager::new();
    let leaf = locks.resource("db").child("leaf");
    let conflicts = |held| {
        let mut holder = locks.begin();
        holder.lock(&leaf, held).unwrap();
        let mark = |&(_, asked): &(_, Mode)| match locks.begin().try_lock(&leaf, asked) {
            Err(Error::Busy) => 'X',
            result => result.map(|()| '.').unwrap(),
        };
        modes.iter().map(mark).collect::<String>()
    };
    let found: Vec<_> = modes
        .iter()
        .map(|&(name, mode)| (name, conflicts(mode)))
        .collect();
    let found: Vec<_> = found
        .iter()
        .map(|(name, row)| (*name, row.as_str()))
        .collect();
    assert_eq!(found, expected);
}

#[test]
fn postgresql_row_strengths() {
    let expected = [
        ("FOR KEY SHARE", "...X"),
        ("FOR SHARE", "..XX"),
        ("FOR NO KEY UPDATE", ".XXX"),
        ("FOR UPDATE", "XXXX"),
    ];
    assert_conflicts("| PostgreSQL row lock", &expected);
}

#[test]
fn postgresql_table_modes() {
    let expected = [
        ("ACCESS SHARE", ".......X"),
        ("ROW SHARE", "......XX"),
        ("ROW EXCLUSIVE", "....XXXX"),
        ("SHARE UPDATE EXCLUSIVE", "...XXXXX"),
        ("SHARE", "..XX.XXX"),
        ("SHARE ROW EXCLUSIVE", "..XXXXXX"),
        ("EXCLUSIVE", ".XXXXXXX"),
        ("ACCESS EXCLUSIVE", "XXXXXXXX"),
    ];
    assert_conflicts("| PostgreSQL table lock", &expected);
}

#[test]
fn increments_pass_each_other_and_nothing_else() {
    let locks = LockManager::new();
    let counter = locks.resource("totals").child(7);
    let [mut one, mut two, mut other] = [(); 3].map(|()| locks.begin());
    one.try_lock(&counter, Mode::IX).unwrap();
    two.try_lock(&counter, Mode::IX).unwrap();
    for mode in [Mode::S, Mode::U, Mode::X] {
        assert_eq!(other.try_lock(&counter, mode), Err(Error::Busy));
    }
    assert_eq!(one.try_lock(&counter, Mode::S), Err(Error::Busy));
    drop(two);
    one.try_lock(&counter, Mode::S).unwrap();
    assert_eq!(other.try_lock(&counter, Mode::IX), Err(Error::Busy));
}

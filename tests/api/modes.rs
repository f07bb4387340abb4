//! The algebra of modes, against tables that are written out.

use grainlock::{Error, Gap, Mode};

use crate::support::*;

fn mode(text: &str) -> Mode {
    text.parse().unwrap()
}

fn documented(a: Mode, b: Mode) -> bool {
    let nodes = match a.node().to_string().as_str() {
        "N" => "N IS IX S U SIX X",
        "IS" => "N IS IX S U SIX",
        "IX" => "N IS IX",
        "S" => "N IS S U",
        "U" => "N IS S",
        "SIX" => "N IS",
        _ => "N",
    };
    let gaps = matches!(
        (a.gap(), b.gap()),
        (Gap::N, _) | (_, Gap::N) | (Gap::S, Gap::S)
    );
    gaps && nodes.split(' ').any(|node| mode(node) == b.node())
}

#[test]
fn every_pair_conflicts_as_documented() {
    plain(|locks, table| {
        for (held, asked) in Mode::ALL
            .into_iter()
            .flat_map(|a| Mode::ALL.map(|b| (a, b)))
        {
            let expected = documented(held, asked);
            assert_eq!(held.compatible(asked), expected, "{held} with {asked}");
            let [mut holder, mut other] = several(locks);
            holder.lock(table.key(1), held).unwrap();
            let result = other.try_lock(table.key(1), asked);
            assert_eq!(
                result,
                expected.then_some(()).ok_or(Error::Busy),
                "{held}, {asked}"
            );
        }
    });
}

/// Figure 2 of "Hierarchical Locking in B-tree Indexes", whose S and X cover both key and gap.
#[test]
fn key_and_gap_modes_give_all_of_graefes_matrix() {
    let modes = ["S/S", "X/X", "S", "N/S", "X", "N/X", "S/X", "X/S"].map(mode);
    let matrix = [
        "Y-YY----", "--------", "Y-YY-YY-", "Y-YYY--Y", "---Y-Y--", "--Y-Y---", "--Y-----",
        "---Y----",
    ];
    plain(|locks, index| {
        for (held, row) in modes.into_iter().zip(matrix) {
            for (asked, cell) in modes.into_iter().zip(row.chars()) {
                let [mut holder, mut other] = several(locks);
                holder.lock(index.key(10), held).unwrap();
                let granted = other.try_lock(index.key(10), asked).is_ok();
                assert_eq!(granted, cell == 'Y', "{held} held, {asked} asked");
            }
        }
    });
}

#[test]
fn a_join_is_the_weakest_mode_that_includes_both() {
    let includes = |a, b| {
        Mode::ALL
            .iter()
            .all(|&c| !documented(a, c) || documented(b, c))
    };
    for (a, b) in Mode::ALL
        .into_iter()
        .flat_map(|a| Mode::ALL.map(|b| (a, b)))
    {
        assert_eq!(a.includes(b), includes(a, b), "{a} includes {b}");
        let join = a.join(b);
        assert!(join.includes(a) && join.includes(b), "{a} with {b}");
        for bound in Mode::ALL
            .into_iter()
            .filter(|m| m.includes(a) && m.includes(b))
        {
            assert!(
                bound.includes(join),
                "{a} with {b} gives {join}, not {bound}"
            );
        }
    }
    assert_eq!(Mode::U.join(Mode::IX), Mode::SIX);
}

#[test]
fn ancestors_get_the_documented_intention_and_imply_the_documented_mode() {
    for asked in Mode::ALL {
        let reads = [Mode::N, Mode::IS, Mode::S].contains(&asked.node()) && asked.gap() != Gap::X;
        let intention = if reads { Mode::IS } else { Mode::IX };
        let implied = match asked.node() {
            Mode::X => "X/X",
            Mode::S | Mode::U | Mode::SIX => "S/S",
            _ => "N",
        };
        assert_eq!(asked.implied(), mode(implied));
        if asked != Mode::N {
            assert_eq!(asked.intention(), intention);
            plain(|locks, table| {
                let mut txn = locks.begin();
                txn.lock(table, asked).unwrap();
                assert_eq!(txn.held(table.parent().unwrap()), intention);
                assert_eq!(txn.effective(table.child(1).key(2)), mode(implied));
            });
        }
    }
}

#[test]
fn modes_parse_as_they_print() {
    for each in Mode::ALL {
        assert_eq!(mode(&each.to_string().to_lowercase()), each);
    }
    assert_eq!(mode("S/N"), Mode::S);
    for bad in ["", "/", "S/", "/S", "S/U", "S/S/S", "XX"] {
        assert!(bad.parse::<Mode>().is_err(), "{bad:?}");
    }
}

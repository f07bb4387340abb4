//! The grammar of `.locks` files.

use grainlock::{
    Builder, DeadlockPolicy, Escalation, Granularity, MAX_DEPTH, MAX_KEY_LEN, Mode, Victim,
};

use super::schedule::{Action, Fault, Keys, Outcome, Schedule, Step, Verb};
use super::text;

/// A value, or the cause for which its line is refused.
type Parsed<T> = Result<T, String>;

const OUTCOMES: [&str; 8] = [
    "granted",
    "waits",
    "busy",
    "deadlock",
    "exhausted",
    "changed",
    "ok",
    "refused",
];

/// Each verb of a transaction, with what follows it.
const VERBS: [(&str, &str); 10] = [
    ("lock", " MODE PATH"),
    ("try", " MODE PATH"),
    ("cancel", ""),
    ("end", ""),
    ("unlock", " PATH"),
    ("downgrade", " MODE PATH"),
    ("savepoint", " NAME"),
    ("rollback", " NAME"),
    ("escalate", " PATH"),
    ("deescalate", " PATH"),
];

/// Each setting, with its values.
const SETTINGS: [(&str, &str); 5] = [
    ("victim", "youngest|requester"),
    ("deadlock", "detect|wait-die|wound-wait"),
    ("granularity", "fine|dynamic"),
    ("escalation", "none|per-file N|per-txn N|global|adaptive"),
    ("budget", "N"),
];

impl Schedule {
    /// Reads a whole file.
    ///
    /// # Errors
    /// The first line that cannot be understood, and why.
    pub fn parse(bytes: &[u8]) -> Result<Schedule, Fault> {
        let text = text::decode(bytes)?;
        let mut settings = Builder::default();
        let mut steps = Vec::new();
        let mut policy_line = 1;
        for (line, content) in text::lines(&text) {
            let fault = |cause| Fault::new(line, cause);
            let lower = content.to_lowercase();
            match lower.split_whitespace().collect::<Vec<&str>>().as_slice() {
                ["set", ..] if !steps.is_empty() => {
                    return Err(fault("settings must come before the first step".into()));
                }
                ["set", words @ ..] => {
                    settings = setting(settings, words).map_err(fault)?;
                    if words.first() == Some(&"escalation") {
                        policy_line = line;
                    }
                }
                _ => steps.push(step(line, content).map_err(fault)?),
            }
        }
        // Only an escalation policy depends on another setting.
        match settings.clone().build() {
            Ok(_) => Ok(Schedule { settings, steps }),
            Err(error) => Err(Fault::new(
                policy_line,
                format!("{error}; add `set budget N`"),
            )),
        }
    }
}

fn setting(settings: Builder, words: &[&str]) -> Parsed<Builder> {
    Ok(match words {
        ["victim", "youngest"] => settings.victim(Victim::Youngest),
        ["victim", "requester"] => settings.victim(Victim::Requester),
        ["deadlock", "detect"] => settings.deadlock(DeadlockPolicy::Detect),
        ["deadlock", "wait-die"] => settings.deadlock(DeadlockPolicy::WaitDie),
        ["deadlock", "wound-wait"] => settings.deadlock(DeadlockPolicy::WoundWait),
        ["granularity", "fine"] => settings.granularity(Granularity::Fine),
        ["granularity", "dynamic"] => settings.granularity(Granularity::Dynamic),
        ["escalation", "none"] => settings.escalation(Escalation::None),
        ["escalation", "per-file", n] => settings.escalation(Escalation::PerFile(count(n, 0)?)),
        ["escalation", "per-txn", n] => {
            settings.escalation(Escalation::PerTransaction(count(n, 0)?))
        }
        ["escalation", "global"] => settings.escalation(Escalation::Global),
        ["escalation", "adaptive"] => settings.escalation(Escalation::Adaptive),
        ["budget", n] => settings.budget(count(n, 1)?),
        _ => {
            let name = words.first().copied().unwrap_or_default();
            return Err(match SETTINGS.iter().find(|(known, _)| *known == name) {
                Some((_, values)) => format!(
                    "expected `set {name} {values}`, found {}",
                    quoted(&format!("set {}", words.join(" ")))
                ),
                None => unknown("setting", name, &SETTINGS.map(|(known, _)| known)),
            });
        }
    })
}

fn count(word: &str, least: usize) -> Parsed<usize> {
    word.parse().ok().filter(|&n| n >= least).ok_or_else(|| {
        format!(
            "expected a whole number from {least} to {}, found {}",
            usize::MAX,
            quoted(word)
        )
    })
}

fn step(line: usize, content: &str) -> Parsed<Step> {
    let (stated, expected) = match content.split_once("=>") {
        Some((stated, expected)) => (stated, Some(outcome(expected)?)),
        None => (content, None),
    };
    let mut words: Vec<_> = stated.split_whitespace().map(String::from).collect();
    let action = action(&mut words)?;
    Ok(Step {
        line,
        text: words.join(" "),
        expected,
        action,
    })
}

/// Also gives the verb and the mode among `words` their usual letter case.
fn action(words: &mut [String]) -> Parsed<Action> {
    let Some((first, rest)) = words.split_first_mut() else {
        return Err("expected a step before `=>`".into());
    };
    let keyword = first.to_lowercase();
    let action = match (keyword.as_str(), rest) {
        ("split", [old, new]) => siblings(old, new).map(|(a, b)| Action::Split(a, b))?,
        ("merge", [keep, gone]) => siblings(keep, gone).map(|(a, b)| Action::Merge(a, b))?,
        ("published", [above]) => Action::Published(path(above)?),
        ("split", _) => return Err("expected `split OLD NEW`".into()),
        ("merge", _) => return Err("expected `merge KEEP GONE`".into()),
        ("published", _) => return Err("expected `published PATH`".into()),
        (_, []) => return Err(format!("expected a verb after {}", quoted(first))),
        _ if first.contains(',') => {
            return Err(format!("the name {} holds a comma", quoted(first)));
        }
        (_, [word, arguments @ ..]) => {
            word.make_ascii_lowercase();
            return Ok(Action::By(first.clone(), verb(word, arguments)?));
        }
    };
    *first = keyword;
    Ok(action)
}

fn verb(word: &str, arguments: &mut [String]) -> Parsed<Verb> {
    Ok(match (word, arguments) {
        ("lock", [how, what]) => Verb::Lock(mode(how)?, path(what)?),
        ("try", [how, what]) => Verb::Try(mode(how)?, path(what)?),
        ("cancel", []) => Verb::Cancel,
        ("end", []) => Verb::End,
        ("unlock", [what]) => Verb::Downgrade(Mode::N, path(what)?),
        ("downgrade", [how, what]) => Verb::Downgrade(mode(how)?, path(what)?),
        ("savepoint", [name]) => Verb::Savepoint(name.clone()),
        ("rollback", [name]) => Verb::Rollback(name.clone()),
        ("escalate", [what]) => Verb::Escalate(path(what)?),
        ("deescalate", [what]) => Verb::Deescalate(path(what)?),
        (_, arguments) => {
            return Err(match VERBS.iter().find(|(known, _)| *known == word) {
                Some((_, usage)) => format!(
                    "expected `T {word}{usage}`, found {} after `{word}`",
                    quoted(&arguments.join(" "))
                ),
                None => unknown("verb", word, &VERBS.map(|(known, _)| known)),
            });
        }
    })
}

fn mode(word: &mut str) -> Parsed<Mode> {
    let mode = word.parse().map_err(|_| {
        format!(
            "unknown mode {}; expected N, IS, IX, S, U, SIX or X, and for a gap /S or /X after it",
            quoted(word)
        )
    })?;
    word.make_ascii_uppercase();
    Ok(mode)
}

fn path(word: &str) -> Parsed<Keys> {
    let keys: Keys = word.split('/').map(String::from).collect();
    let fault = if keys.iter().any(String::is_empty) {
        "has an empty segment".into()
    } else if keys.len() > MAX_DEPTH {
        format!("is deeper than the limit of {MAX_DEPTH} levels")
    } else if keys.iter().any(|key| key.len() > MAX_KEY_LEN) {
        format!("has a key longer than the limit of {MAX_KEY_LEN} bytes")
    } else {
        return Ok(keys);
    };
    Err(format!("the path {} {fault}", quoted(word)))
}

fn siblings(one: &str, other: &str) -> Parsed<(Keys, Keys)> {
    let a = path(one)?;
    let b = path(other)?;
    if a != b && a[..a.len() - 1] == b[..b.len() - 1] {
        Ok((a, b))
    } else {
        Err(format!(
            "expected two different children of one parent, found {} and {}",
            quoted(one),
            quoted(other)
        ))
    }
}

fn outcome(stated: &str) -> Parsed<Outcome> {
    let mut parts = stated.split(',');
    let own = parts.next().unwrap_or_default().trim();
    let own = match own.parse::<usize>() {
        Ok(number) => number.to_string(),
        Err(_) => outcome_word(own)?,
    };
    let other = |part: &str| match part.split_whitespace().collect::<Vec<&str>>().as_slice() {
        [name, word] => Ok((name.to_string(), outcome_word(word)?)),
        _ => Err(format!(
            "expected a transaction and its outcome after the comma, found {}",
            quoted(part.trim())
        )),
    };
    Ok(Outcome::new(own, parts.map(other).collect::<Parsed<_>>()?))
}

fn outcome_word(word: &str) -> Parsed<String> {
    let lower = word.to_lowercase();
    if OUTCOMES.contains(&lower.as_str()) {
        Ok(lower)
    } else {
        Err(unknown("outcome", word, &OUTCOMES))
    }
}

fn unknown(kind: &str, word: &str, known: &[&str]) -> String {
    let known = known.join(", ");
    if word.is_empty() {
        format!("the {kind} is missing; expected one of {known}")
    } else {
        format!("unknown {kind} {}; expected one of {known}", quoted(word))
    }
}

/// Shows the start of what the file says.
fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    match text.char_indices().nth(SHOWN) {
        _ if text.is_empty() => "nothing".into(),
        Some((cut, _)) => format!("`{}...`", &text[..cut]),
        None => format!("`{text}`"),
    }
}

//! Makes a step on both the manager and the ledger, and checks the reply against the rules.

use grainlock::{DeadlockPolicy, Escalation, Mode};

use super::holdings::{Holdings, Parts};
use super::run::Run;
use super::script::{Call, Reply, Step, Who};
use super::tree::{PRIVATE, Place, Tree};

impl Run {
    /// Whether the step can be made now, and the ledger can tell what it does.
    pub(super) fn allows(&self, step: &Step) -> bool {
        let (who, call) = match *step {
            Step::By(who, ref call) => (who, call),
            Step::Split(old, new) => return old != new && self.ledger.holders(new).is_empty(),
            // It would move locks that are in another thread's ledger.
            Step::Merge(keep, gone) => {
                let own = self.is_alone() || self.tree.nodes[gone].name.number >= PRIVATE;
                return keep != gone && own;
            }
            _ => return true,
        };
        let holdings = &self.ledger.members[who];
        let waits = self.ledger.waiting.contains_key(&who);
        match *call {
            Call::End => self.driver.is_open(who),
            Call::Cancel => waits,
            _ if waits => false,
            Call::Rollback(index) | Call::Forget(index) => index < holdings.savepoints(),
            // U can be cut from IX and S, and is then a part of neither.
            Call::Downgrade(place, to)
                if holdings.held(place).includes(to)
                    && holdings.parts(place).limited(to).mode() != to =>
            {
                false
            }
            Call::Downgrade(place, _) | Call::UnlockShort(place) | Call::Deescalate(place) => {
                !holdings.has_tangled_copy(place) && (self.is_exact() || self.may_weaken(who, call))
            }
            _ => true,
        }
    }

    fn may_weaken(&self, who: Who, call: &Call) -> bool {
        let holdings = &self.ledger.members[who];
        let (place, rest) = match *call {
            Call::Downgrade(place, to) => (place, to),
            Call::UnlockShort(place) => {
                let parts = holdings.parts(place);
                (place, parts.long.join(parts.escalation))
            }
            _ => return true,
        };
        let held = holdings.held(place);
        held != Mode::N
            && held.includes(rest)
            && rest.includes(holdings.needed(&self.tree, place, Parts::mode))
    }

    fn edit(&mut self, who: Who, edit: impl FnOnce(&mut Holdings, &Tree)) {
        let tree = &self.tree;
        (self.ledger).edit(tree, &mut self.crossings, who, |holdings| {
            edit(holdings, tree)
        });
    }

    pub(super) fn judge(&mut self, step: &Step) -> Reply {
        match *step {
            Step::By(
                who,
                Call::Lock(_) | Call::All(_) | Call::Available(_) | Call::Escalate(_),
            ) => self.judge_request(step, who),
            Step::By(who, ref call) => self.judge_release(step, who, call),
            Step::Split(old, new) => {
                self.judge_transfer(step, old, false, |holdings| holdings.split(old, new))
            }
            Step::Merge(keep, gone) => {
                let busy = self.ledger.holders(gone).iter().any(|&who| {
                    let held = self.ledger.members[who].held(gone);
                    held.node() != Mode::N || self.ledger.conflicts(who, keep, held)
                });
                self.judge_transfer(step, gone, busy, |holdings| holdings.merge(keep, gone))
            }
            _ => self.driver.step(&self.tree, step),
        }
    }

    fn judge_request(&mut self, step: &Step, who: Who) -> Reply {
        let reply = self.driver.step(&self.tree, step);
        let Step::By(_, call) = step else {
            unreachable!()
        };
        match (call, &reply) {
            (&Call::Lock(ask), Reply::Ok) => {
                self.edit(who, |own, tree| {
                    own.grant(tree, ask.place, ask.mode, ask.short)
                });
            }
            (&Call::Lock(ask), _) => {
                self.justify(who, &[(ask.place, ask.mode)], ask.wait, &reply);
                if reply == Reply::Waits {
                    self.ledger.waiting.insert(who, ask);
                }
            }
            (Call::All(locks), Reply::Ok) => {
                for &(place, mode) in locks {
                    self.edit(who, |own, tree| own.grant(tree, place, mode, false));
                }
            }
            (Call::Available(locks), Reply::Taken(taken)) => {
                for (index, &(place, mode)) in locks.iter().enumerate() {
                    match taken.contains(&index) {
                        true => self.edit(who, |own, tree| own.grant(tree, place, mode, false)),
                        false => self.justify(who, &[(place, mode)], false, &Reply::Busy),
                    }
                }
            }
            (Call::All(locks) | Call::Available(locks), _) => {
                self.justify(who, locks, false, &reply)
            }
            // Where the manager escalates by itself, it may also undo an escalation.
            (Call::Escalate(_), _) if !self.is_exact() => {}
            (&Call::Escalate(place), Reply::Ok) => {
                self.edit(who, |own, tree| own.escalate(tree, place))
            }
            (&Call::Escalate(place), _) => {
                let mode = self.ledger.members[who].escalated(place);
                self.justify(
                    who,
                    mode.map(|mode| (place, mode)).as_slice(),
                    false,
                    &reply,
                );
            }
            _ => unreachable!("it is no request"),
        }
        reply
    }

    /// Checks that a request which was not granted had a reason.
    fn justify(&self, who: Who, locks: &[(Place, Mode)], waits: bool, reply: &Reply) {
        let is_opposed = || {
            !self.is_exact()
                || locks.iter().any(|&(place, mode)| {
                    self.ledger.is_blocked(&self.tree, who, place, mode)
                        || self.ledger.meets_a_waiter(&self.tree, who, place, mode)
                })
        };
        let may_be_wounded = self.rules.deadlock == DeadlockPolicy::WoundWait
            || self.rules.escalation == Escalation::Adaptive;
        let justified = match reply {
            Reply::Busy => (!waits || !self.is_alone()) && is_opposed(),
            Reply::Waits => waits && is_opposed(),
            Reply::Deadlock => may_be_wounded || (waits && is_opposed()),
            Reply::Exhausted => self.rules.budget.is_some(),
            Reply::Changed => waits && !self.is_alone(),
            _ => false,
        };
        assert!(justified, "T{who} got {reply:?} for no reason");
    }

    pub(super) fn judge_wait(&mut self, who: Who, reply: &Reply) {
        let ask = self.ledger.waiting.remove(&who).unwrap();
        match reply {
            Reply::Ok => self.edit(who, |own, tree| {
                own.grant(tree, ask.place, ask.mode, ask.short)
            }),
            Reply::Deadlock | Reply::Cancelled | Reply::Changed => {}
            Reply::Exhausted if self.rules.budget.is_some() => {}
            _ => panic!("the wait of T{who} ended in {reply:?}"),
        }
    }

    /// The ledger goes first, so that it never has more than the manager.
    fn judge_release(&mut self, step: &Step, who: Who, call: &Call) -> Reply {
        let legal = self.may_weaken(who, call);
        self.edit(who, |own, tree| match *call {
            _ if !legal => {}
            Call::Downgrade(place, to) => own.downgrade(place, to),
            Call::Deescalate(place) => own.deescalate(place),
            Call::UnlockShort(place) => own.unlock_short(tree, place),
            Call::ReleaseShort => own.release_short(),
            Call::Savepoint => own.save(),
            Call::Rollback(index) => own.rollback(index),
            Call::Forget(index) => own.forget(index),
            Call::End => own.end(),
            _ => {}
        });
        if matches!(call, Call::End) {
            self.ledger.waiting.remove(&who);
        }
        let reply = self.driver.step(&self.tree, step);
        let may_fail = matches!(
            call,
            Call::Downgrade(..) | Call::Deescalate(_) | Call::UnlockShort(_) | Call::Cancel
        );
        if self.is_exact() || !may_fail {
            let expected = if legal { Reply::Ok } else { Reply::Refused };
            assert_eq!(reply, expected, "the reply is wrong");
        }
        reply
    }

    fn judge_transfer(
        &mut self,
        step: &Step,
        from: Place,
        busy: bool,
        transfer: impl Fn(&mut Holdings),
    ) -> Reply {
        let reply = self.driver.step(&self.tree, step);
        if self.is_exact() {
            let expected = if busy { Reply::Busy } else { Reply::Ok };
            assert_eq!(reply, expected, "the reply is wrong");
        }
        if reply == Reply::Ok {
            for who in self.ledger.holders(from).to_vec() {
                self.edit(who, |holdings, _| transfer(holdings));
            }
        }
        reply
    }
}

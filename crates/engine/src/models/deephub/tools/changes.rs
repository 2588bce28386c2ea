//! Who gains and who loses which right, from one policy to the next.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::path_segment;
use crate::models::{Example, RightChange};
use crate::rules::{Action, GUEST, Pattern, Permission, Privilege, RuleSet, Scope, Segment};

use super::regions;

/// One change for each role, right and pair of rules. What `guest` gains or loses stands for every role.
pub fn changes(old: &RuleSet, new: &RuleSet) -> Vec<RightChange> {
    let (known_paths, mut found) = (regions::known_paths(&new.endpoints), BTreeMap::new());
    for name in old.roles.keys().chain(new.roles.keys()).collect::<BTreeSet<_>>() {
        let rules_in = |policy: &RuleSet| {
            let rules = policy.roles.get(name).into_iter().flat_map(|role| role.rules());
            rules.map(|rule| (rule.pattern.text().clone(), rule.rights.to_string())).collect::<BTreeSet<_>>()
        };
        if rules_in(old) == rules_in(new) {
            continue;
        }
        let roles = [old, new].into_iter().flat_map(|policy| [policy.roles.get(name), policy.roles.get(GUEST)]);
        let mut add = |change: RightChange| {
            let lines = [Some(&change.rule), change.other_rule.as_ref()].map(|rule| rule.map(|rule| rule.name.clone()));
            found.entry((name, !change.gains, change.rule.line, lines, change.permission.clone())).or_insert(change);
        };
        let ways = [(true, [new, old]), (false, [old, new])];
        regions::explore(
            roles.flatten().flat_map(|role| role.rules()),
            &new.endpoints,
            &known_paths,
            &mut |path, _| {
                for (action, (gains, policies)) in
                    Action::ALL.into_iter().flat_map(|action| ways.map(|way| (action, way)))
                {
                    surplus(name, path, action, gains, policies).into_iter().for_each(&mut add);
                }
            },
        );
        for (gains, policies) in ways {
            items_left_out(name, &known_paths, gains, policies).into_iter().for_each(&mut add);
        }
    }
    found.into_values().collect()
}

/// What the role gives in `wide` that neither it nor `guest` gives in `narrow`.
fn surplus(role: &str, path: &[&str], action: Action, gains: bool, [wide, narrow]: [&RuleSet; 2]) -> Vec<RightChange> {
    fn privileges<'a>(policy: &'a RuleSet, role: &str, path: &[&str], action: Action) -> Vec<Privilege<'a>> {
        policy.roles.get(role).map(|role| policy.privileges(role, path, action)).unwrap_or_default()
    }
    let others = [role, GUEST].map(|role| privileges(narrow, role, path, action));
    privileges(wide, role, path, action).into_iter().filter_map(|it| change(it, path, action, gains, &others)).collect()
}

/// A `[]` on one id hides it from lists and topics, even where no path gains or loses by it.
fn items_left_out(role: &str, known_paths: &[Pattern], gains: bool, [wide, narrow]: [&RuleSet; 2]) -> Vec<RightChange> {
    let Some((open, excluding)) = wide.roles.get(role).zip(narrow.roles.get(role)) else { return Vec::new() };
    let shared: BTreeSet<_> = open.rules().filter(|it| it.rights.is_empty()).map(|it| it.pattern.text()).collect();
    let exclusions = excluding.rules().filter(|rule| rule.rights.is_empty() && !shared.contains(rule.pattern.text()));
    let literal =
        |segment: Segment<'_>| if let Segment::Literal(text) = segment { Some(text.into_owned()) } else { None };
    let ids: BTreeSet<_> = exclusions.flat_map(|rule| rule.pattern.segments().filter_map(literal)).collect();
    let mut found = Vec::new();
    for (known_path, action) in known_paths.iter().flat_map(|known_path| Action::ALL.map(|action| (known_path, action)))
    {
        let path: Vec<_> = known_path.segments().map(|segment| literal(segment).unwrap_or("x".into())).collect();
        let path: Vec<_> = path.iter().map(String::as_str).collect();
        let Some(privilege) = wide.privileges(open, &path, action).into_iter().next() else { continue };
        let is_left_out =
            |id: &&String| narrow.excludes(excluding, &path, action, id) && !wide.excludes(open, &path, action, id);
        let Some(id) = ids.iter().find(is_left_out) else { continue };
        let change = change(privilege, &path, action, gains, &Default::default());
        found.extend(change.map(|it| RightChange { example: Example { item: Some(id.clone()), ..it.example }, ..it }));
    }
    found
}

fn change(
    privilege: Privilege<'_>,
    path: &[&str],
    action: Action,
    gains: bool,
    [own, guests]: &[Vec<Privilege<'_>>; 2],
) -> Option<RightChange> {
    let Privilege { rule, verbs, owned } = privilege;
    let includes = |other: &Privilege<'_>| {
        other.owned.as_ref().is_none_or(|few| owned.as_ref().is_some_and(|many| few.is_subset(many)))
    };
    if own.iter().chain(guests).any(includes) {
        return None;
    }
    let scope = if owned.is_some() { Scope::Own } else { Scope::Any };
    let verb = *verbs.first()?;
    let mut owns = BTreeMap::<_, Vec<_>>::new();
    owned.into_iter().flatten().for_each(|(list, id)| owns.entry(list).or_default().push(id));
    let method = match action {
        Action::Request(method) => method,
        Action::Subscribe => "subscribe",
        Action::Publish => "publish",
    };
    let path = format!("/{}", path.iter().map(|segment| path_segment(segment)).collect::<Vec<_>>().join("/"));
    Some(RightChange {
        role: rule.role.to_string(),
        gains,
        permission: Permission(verb, scope).to_string(),
        rule: rule.cite(),
        other_rule: own.first().map(|own| own.rule.cite()),
        example: Example { method, path, owns, item: None },
    })
}

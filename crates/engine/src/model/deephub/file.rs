//! Reads `permissions.yaml`, and finds all of its faults in one pass.

use std::rc::Rc;

use super::index::PathIndex;
use super::{DeepHubPolicy, Endpoints, Pattern, Permission, Rights, Role};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::text::{Quoted, nearest};
use crate::yaml::{Member, Node};

pub(super) fn read(file: &Node, endpoints: &Rc<Endpoints>, found: &mut Diagnostics) -> Option<DeepHubPolicy> {
    let Some(roles) = file.members() else {
        let fault = Diagnostic::error(file.place, format!("expected a mapping of roles, found {}", file.kind()));
        found.add(fault.help("start with a role's name and a colon, and indent its paths below it"));
        return None;
    };
    let roles = roles.iter().map(|role| (role.key.clone(), read_role(role, endpoints, found)));
    Some(DeepHubPolicy { roles: roles.collect(), endpoints: endpoints.clone() })
}

fn read_role(role: &Member, endpoints: &Endpoints, found: &mut Diagnostics) -> Role {
    let mut paths = PathIndex::new();
    if role.value.members().is_none() && !role.value.is_null() {
        let message = format!("the role {} must be a mapping of paths, not {}", Quoted(&role.key), role.value.kind());
        let help = match role.key.starts_with('/') {
            true => "indent this path below a role",
            false => "below the role, write lines such as `/v2/zones: [READ_ANY]`",
        };
        found.add(Diagnostic::error(role.value.place, message).help(help));
    }
    for entry in role.value.members().unwrap_or_default().iter().filter(|entry| &*entry.key != "description") {
        if !entry.key.starts_with('/') {
            found.add(unknown_key(entry));
            continue;
        }
        let rights = read_rights(entry, found);
        match Pattern::parse(entry.key.clone()) {
            Err(fault) => {
                found.add(Diagnostic::error(entry.place, format!("{}: {fault}", Quoted(&entry.key))).help(fault.help()))
            }
            Ok(pattern) => {
                let names_reserved = endpoints.names_reserved_word(&pattern);
                if let Err(twin) = paths.insert(pattern, (rights, entry.place), names_reserved) {
                    let message =
                        format!("{} matches the same requests as another path of this role", Quoted(&entry.key));
                    let help = twin.map(|(twin, (_, place))| {
                        format!("merge it with {} on line {}", Quoted(twin.text()), place.line)
                    });
                    found.add(Diagnostic { help, ..Diagnostic::error(entry.place, message) });
                }
            }
        }
    }
    Role { name: role.key.clone(), place: role.place, paths, topics_with_ids: Default::default() }
}

fn read_rights(entry: &Member, found: &mut Diagnostics) -> Rights {
    let mut rights = Rights::default();
    let Some(items) = entry.value.items() else {
        let message = format!("{} needs a list of permissions, not {}", Quoted(&entry.key), entry.value.kind());
        let help = match entry.value.text().and_then(Permission::from_name) {
            Some(permission) => format!("write `[{permission}]`"),
            None => "write `[READ_ANY]`, or `[]` for no rights".into(),
        };
        found.add(Diagnostic::error(entry.value.place, message).help(help));
        return rights;
    };
    for item in items {
        let Some(permission @ Permission(verb, scope)) = item.text().and_then(Permission::from_name) else {
            found.add(unknown_permission(item));
            continue;
        };
        if rights.grant(permission).is_some_and(|before| before != scope) {
            let message = format!("{} has both `{1}_ANY` and `{1}_OWN`", Quoted(&entry.key), verb.name());
            found.add(Diagnostic::error(item.place, message).help("keep one: `_ANY` includes `_OWN`"));
        }
    }
    rights
}

fn unknown_key(entry: &Member) -> Diagnostic {
    let help = match &entry.value {
        value if value.items().is_some() => format!("did you mean {}?", Quoted(&format!("/{}", entry.key))),
        value if value.members().is_some() => {
            "a role holds only paths; if this is another role, do not indent it".into()
        }
        _ => "did you mean `description`?".into(),
    };
    let message =
        format!("unknown key {}: it is neither `description` nor a path that starts with `/`", Quoted(&entry.key));
    Diagnostic::error(entry.place, message).help(help)
}

fn unknown_permission(item: &Node) -> Diagnostic {
    let Some(name) = item.text().filter(|_| !item.is_null()) else {
        let message = format!("expected a permission, found {}", item.kind());
        return Diagnostic::error(item.place, message).help("write one such as `READ_ANY`");
    };
    let known: Vec<String> = Permission::all().map(|permission| permission.to_string()).collect();
    let help = match nearest(name, known.iter().map(String::as_str)) {
        _ if name.to_ascii_uppercase().starts_with("WRITE") => {
            Some("writing is `CREATE`, `UPDATE` or `DELETE`, each with `_ANY` or `_OWN`".into())
        }
        guess => guess.map(|guess| format!("did you mean `{guess}`?")),
    };
    Diagnostic { help, ..Diagnostic::error(item.place, format!("unknown permission {}", Quoted(name))) }
}

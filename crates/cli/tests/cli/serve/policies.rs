//! The policies of a folder, and the state that outlives a restart.

use postern_wasm_tests::{Folder, Request, free_port, wait_until};
use serde_json::Value;

use super::{health, serve};
use crate::new_folder;

fn with_policy() -> Folder {
    let folder = new_folder();
    folder.write("policies/p.yaml", "guest: { /first: [READ_ANY] }");
    folder
}

fn policy(port: u16) -> Value {
    health(port).1["policies"]["p.yaml"].take()
}

#[test]
fn servers_that_share_their_state_offer_one_revision() {
    let (folder, ports) = (with_policy(), [free_port(), free_port()]);
    let _servers = ports.map(|port| serve(&folder, port, ""));
    let first = policy(ports[0]);
    assert_eq!(policy(ports[1]), first);
    folder.write("policies/p.yaml", "guest: { /second: [READ_ANY] }");
    wait_until("both to take the edit up", || ports.iter().all(|port| policy(*port) != first));
    assert_eq!(policy(ports[0]), policy(ports[1]));
}

#[test]
fn policies_are_served_where_no_state_can_be_kept() {
    let (folder, newer) = (with_policy(), "{\"postern_state\":2}\n");
    folder.write("newer/p.yaml.state", newer);
    for (state, cause) in [("policies/p.yaml/state", "cannot write to"), ("newer", "format 2")] {
        let port = free_port();
        let server = serve(&folder, port, &format!("--state {state}"));
        assert_eq!(Request::get("/p.yaml").send(port).json()["name"], "p");
        assert_eq!(policy(port)["saved"], false);
        assert!(server.log().contains(cause), "{}", server.log());
    }
    assert_eq!(folder.read("newer/p.yaml.state"), newer);
}

#[test]
fn a_files_name_stays_on_its_line_of_the_log() {
    let folder = new_folder();
    folder.write("policies/a\u{1b}[2J\n\u{9b}\u{2028}.yaml", "guest: [");
    for flags in ["", "--json"] {
        let log = serve(&folder, free_port(), flags).log();
        assert!(log.lines().count() == 2 && !log.contains(['\u{1b}', '\u{9b}', '\u{2028}']), "{log}");
    }
}

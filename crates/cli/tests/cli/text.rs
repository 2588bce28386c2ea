//! Users' text stays text in all that the commands print.

use std::process::Command;

use postern_wasm_tests::{assert_says, outcome};
use serde_json::{Value, json};

use crate::new_folder;

/// Escape sequences of both kinds, and three line breaks.
const ODD: &str = "a\u{1b}[31m\u{9b}1m\nb\u{85}\u{2028}c";

#[test]
fn the_commands_that_init_prints_run_as_they_are_whatever_the_folder_is_called() {
    let folder = new_folder();
    folder.write("p.stellio.yaml", "{}");
    let call = "init --upstream http://hub --issuer http://id --audience a --policy p.stellio.yaml";
    for name in ["My Hub; touch made", "it's $(touch made) `touch made` *", "-c", "ü\\n%s'\n", ODD] {
        let printed = outcome(folder.command(call).arg(format!("--output={name}")), 0).0;
        assert_eq!(printed.lines().count(), 6, "{printed}");
        let programs = r#"envoy() { test $# = 2 && test ${#POSTERN_CREDENTIAL} = 32 && ls "$2" >/dev/null && echo envoy; }
            postern() { test $# = 8 && ls "$2/p"*.wasm "$4" "$6" >/dev/null && echo postern; }"#;
        let script = format!("{programs}\n{}\nwait", printed.split_once("now run:").unwrap().1);
        let ran = outcome(Command::new("sh").args(["-c", &script]).current_dir(folder.path("")), 0).0;
        assert_says(&ran, &["envoy", "postern"]);
        assert!(!folder.path("made").exists());
    }
    folder.write("a b.yaml", "issuers: [{ issuer: 'https://i', audiences: [a] }]\npolicy: { url: 'http://p/a' }");
    assert_says(&outcome(folder.command("explain").args(["a b.yaml", "GET", "/"]), 2).1, &["--config 'a b.yaml'"]);
}

#[test]
fn no_name_and_no_content_of_a_file_starts_a_line_or_an_escape_sequence() {
    let folder = new_folder();
    let [policy, tests, faulty, missing, option] =
        ["{}.yaml", "{}.test.yaml", "{}-bad.yaml", "{}-none.yaml", "--{}"].map(|name| name.replace("{}", ODD));
    folder.write(&policy, json!({ ODD: { "/x": ["READ_ANY"], "/y": ["DELETE_OWN"] } }).to_string());
    folder.write(&faulty, json!({ ODD: { "/x": [ODD] } }).to_string());
    let test = json!({ "name": ODD, "caller": ODD, "request": "PUT /x", "expect": "allow", "rule": ODD });
    folder.write(&tests, json!({ "callers": { ODD: { "roles": [ODD] } }, "tests": [test] }).to_string());
    folder.write("claims.json", json!({ "sub": ODD, "realm_access": { "roles": [ODD] } }).to_string());
    folder.write("none.yaml", "a: {}");
    folder.write("hub.yaml", json!({ "cors": [ODD], "openid_client_name": ODD }).to_string());
    let init = "init --upstream http://hub --issuer http://id --hub-config hub.yaml --force --policy";
    for (call, arguments, exit) in [
        ("check", &[policy.as_str()][..], 0),
        ("check", &[&faulty], 1),
        ("check", &[&missing], 2),
        ("test --junit out.xml", &[&tests], 1),
        ("test", &[&missing], 2),
        ("explain --claims claims.json", &[&policy, "GET", "/x"], 0),
        ("explain", &[&faulty, "GET", "/x"], 2),
        ("diff none.yaml", &[&policy], 0),
        ("bundle none.yaml -o", &[&format!("{ODD}.bundle")], 0),
        (init, &[&policy, "-o", ODD], 0),
    ] {
        for flag in ["", "--json"] {
            let mut command = folder.command(&format!("{flag} {call}"));
            let (output, errors) = outcome(command.args(arguments).env("CLICOLOR_FORCE", "1"), exit);
            assert!(flag.is_empty() || serde_json::from_str::<Value>(&output).is_ok(), "{output}");
            assert_is_text(&(output + &errors));
        }
    }
    assert_is_text(&folder.read("out.xml"));
    assert_is_text(&outcome(folder.command("check").arg(option).env("CLICOLOR_FORCE", "1"), 2).1);
    assert_eq!(
        outcome(folder.command("check --json").arg(&policy), 0).0.matches(r"\u009b1m\nb\u0085\u2028c").count(),
        2
    );
}

#[track_caller]
fn assert_is_text(printed: &str) {
    assert!(printed.contains("1m"), "the text is not shown at all:\n{printed}");
    for raw in ["a\u{1b}[31m", "\u{9b}", "1m\nb", "\u{85}", "\u{2028}"] {
        assert!(!printed.contains(raw), "{raw:?} in {printed:?}");
    }
}

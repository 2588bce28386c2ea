use serde::Deserialize;
use serde_json::{Value, json};

use super::*;

fn value(text: &str) -> Result<Value, String> {
    let mut found = Diagnostics::default();
    let value = parse(text, 10_000, &mut found).and_then(|node| read(&node, &mut found));
    found.conclude(value).map(|(value, _)| value).map_err(|found| found.to_string())
}

#[test]
fn own_keys_override_merged_ones_and_earlier_merges_later_ones() {
    let text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc:\n  <<: [*a, *b]\n  x: 3\n";
    assert_eq!(value(text).unwrap()["c"], json!({ "x": 3, "y": 1, "z": 2 }));
}

#[test]
fn json_may_have_tabs_and_surrogate_pairs() {
    assert_eq!(value("{\n\t\"\\ud83d\\udccd\":\t[\"1\", 1]\n}").unwrap(), json!({ "📍": ["1", 1] }));
}

#[test]
fn what_an_editor_does_not_show_is_read_or_named() {
    assert_eq!(super::decode(b"# a\rb: 1\r").unwrap(), "# a\nb: 1\n");
    let error = value("a:\n  b:\u{a0}x\n  c: 1").unwrap_err();
    assert!(error.contains("no-break space"), "{error}");
    assert!(value("```yaml\na: 1\n```").unwrap_err().contains("Markdown fence"));
}

#[test]
fn each_error_names_its_line() {
    let bomb =
        (1..20).fold("a0: &a0 [x, x]\n".to_owned(), |text, n| format!("{text}a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    let chain = (1..70).fold("a0: &a0 []\n".to_owned(), |text, n| format!("{text}a{n}: &a{n} [*a{}]\n", n - 1));
    for (text, want) in [
        ("a: 1\nb: 2\n'a': 3", "line 3: `a` is given twice"),
        ("{\"a\": 1,\n \"\\u0061\": 2}", "line 2: `a` is given twice"),
        ("a: 1\n---\nb: 2", "line 3: a second document"),
        ("a: 1\n\0\nb: 2", "line 2: the file holds a NUL"),
        ("a\0:\0", "line 1: the file holds a NUL character (if it is UTF-16 without a byte-order mark"),
        ("a: !include b", "line 1: YAML tags"),
        ("a: &a [*a]", "line 1: an alias refers to itself"),
        ("# only a comment\n", "line 1: the file is empty"),
        ("a:\n  <<: 1", "line 2: `<<` takes a mapping"),
        (&bomb, "line 11: with its aliases expanded"),
        (&chain, "line 64: the file nests deeper"),
        (&"[".repeat(100), "line 1: "),
        (&format!("{{\"a\":{}{}}}", "[".repeat(100), "]".repeat(100)), "line 1: the file nests deeper"),
        (&"#".repeat(10_001), "line 1: the file is larger than the limit of 10000 bytes"),
    ] {
        let got = value(text).unwrap_err();
        assert!(got.starts_with(want), "{got}");
    }
}

#[test]
fn typed_reading_reports_every_error_once_and_no_value() {
    #[derive(Deserialize)]
    struct Server {
        name: String,
        port: u16,
    }
    let text = "- {name: 2024, port: 80.0}\n- {name: b, port: secret}\n- {nmae: c, port: 1}\n- secret\n";
    let mut found = Diagnostics::default();
    let servers: Vec<Server> = read(&parse(text, 1000, &mut found).unwrap(), &mut found).unwrap();
    assert_eq!(servers.iter().map(|server| (server.name.as_str(), server.port)).collect::<Vec<_>>(), [("2024", 80)]);
    assert_eq!(
        found.iter().map(Diagnostic::to_string).collect::<Vec<_>>(),
        [
            "line 2: `port`: expected a whole number, unquoted",
            "line 3: `name` is missing",
            "line 3: unknown key `nmae` (did you mean `name`?)",
            "line 4: expected a mapping, found a single value",
        ]
    );
}

fn random_value(random: &mut fastrand::Rng, depth: usize) -> Value {
    let text = |random: &mut fastrand::Rng| -> String {
        (0..random.usize(..4))
            .map(|_| random.choice(['a', '1', '"', '\\', '\n', ':', '#', 'ü', ' ', '*']).unwrap())
            .collect()
    };
    match random.u8(..if depth == 0 { 4 } else { 6 }) {
        0 => Value::Null,
        1 => random.bool().into(),
        2 => random.i32(..).into(),
        3 => text(random).into(),
        4 => (0..random.usize(..4)).map(|_| random_value(random, depth - 1)).collect(),
        _ => (0..random.usize(..4)).map(|_| (text(random), random_value(random, depth - 1))).collect(),
    }
}

#[test]
fn both_readers_agree_with_serde_json_and_survive_damage() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..1000 {
        let document = json!({ "top": random_value(&mut random, 3) });
        let text = serde_json::to_string_pretty(&document).unwrap();
        assert_eq!(value(&text).as_ref(), Ok(&document));
        assert_eq!(value(&format!("# YAML\n{text}")).as_ref(), Ok(&document));

        let mut damaged: Vec<char> = text.chars().collect();
        let position = random.usize(..damaged.len());
        damaged[position] = random.choice(['&', '*', '[', '}', '\t', '|', '!', '%', '-', '?', '\'']).unwrap();
        assert!(value(&String::from_iter(damaged)).err().is_none_or(|error| error.starts_with("line ")));
    }
}

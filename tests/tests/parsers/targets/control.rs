//! A line on the control socket: a request means the same when written again, and a refusal says why.

use xdpdns::control::Request;

use super::Target;

pub const TARGET: Target = Target {
    name: "control",
    check,
    seeds,
};

fn seeds() -> Vec<Vec<u8>> {
    let lines = [
        r#""status","version":1"#,
        r#""cache_show","name":"A\\.b\\000.example","limit":5"#,
        r#""cache_flush","name":"a.example","subtree":true"#,
        r#""cache_flush","all":true"#,
        r#""client_kill","addr":"[2001:db8::1]:53""#,
        r#""client_set_name","name":"me""#,
        r#""config_set","set":["cache.max-ttl=1h"]"#,
        r#""monitor","name":"example","type":"AAAA","client":"192.0.2.0/24","sample":10"#,
    ];
    let line = |fields| format!(r#"{{"command":{fields}}}"#).into_bytes();
    lines.map(line).into()
}

fn check(input: &[u8]) -> bool {
    match Request::from_line(input) {
        Ok(request) => {
            let line = serde_json::to_vec(&request).expect("a request can be written");
            assert_eq!(Request::from_line(&line), Ok(request));
            true
        }
        Err(reason) => {
            assert!(!reason.is_empty());
            false
        }
    }
}

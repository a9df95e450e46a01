//! Renders an event as a Slack message. This runs only in the sandbox.

mod default;
mod limits;

use serde_json::{Value, json};

use super::template::{Escape, Template, TemplateError};
use crate::{
    event::Event,
    resources::MessageTemplate,
    sandbox::child::{Compiled, Input},
};

/// A message that has been cut to fit Slack's limits.
#[derive(Debug)]
pub struct Message {
    pub text: String,
    pub blocks: Vec<Value>,
}

/// A SlackRoute's compiled templates. If it has neither template, the default message is built.
pub struct Composer {
    text: Option<Template>,
    blocks: Option<Template>,
}

impl Composer {
    /// Compiles the templates. An error message starts with the name of the invalid field.
    pub fn new(spec: Option<&MessageTemplate>) -> Result<Self, String> {
        let compile = |field, source: Option<&String>, escape| {
            source.map(|source| Template::compile(source, escape)).transpose().map_err(|why| format!("{field}: {why}"))
        };
        Ok(Self {
            text: compile("text", spec.and_then(|spec| spec.text.as_ref()), Escape::Mrkdwn)?,
            blocks: compile("blocks", spec.and_then(|spec| spec.blocks.as_ref()), Escape::Blocks)?,
        })
    }

    fn compose(&self, input: &Input) -> Result<Message, TemplateError> {
        let (event, text) = (&input.event, self.text.as_ref().map(|template| template.render(input)).transpose()?);
        let text = text.map(|text| String::from_utf8_lossy(&text).trim().to_owned()).filter(|text| !text.is_empty());
        let blocks = match (&self.blocks, &self.text) {
            (Some(template), _) => parse_blocks(&template.render(input)?)?,
            (None, Some(_)) => Vec::new(),
            (None, None) => default::blocks(event),
        };
        Ok(limits::fit(Message { text: text.unwrap_or_else(|| default::text(event)), blocks }))
    }
}

impl Compiled for Composer {
    /// Returns a JSON object with `text` and `blocks`.
    fn run(&self, input: &Input) -> Result<Vec<u8>, String> {
        let Message { text, blocks } = self.compose(input).map_err(|error| error.to_string())?;
        Ok(json!({"text": text, "blocks": blocks}).to_string().into())
    }

    fn try_out(&self) -> Result<(), String> {
        for (field, template) in [("text", &self.text), ("blocks", &self.blocks)] {
            template.iter().try_for_each(Template::try_sample).map_err(|why| format!("{field}: {why}"))?;
        }
        match self.compose(&Input::new(Event::default())) {
            Err(why @ TemplateError::NotBlocks) => Err(format!("blocks: {why}")),
            _ => Ok(()),
        }
    }
}

/// Parses a template's output, which is either an array of blocks or the `{"blocks": […]}` object that Slack's Block
/// Kit Builder exports.
fn parse_blocks(json: &[u8]) -> Result<Vec<Value>, TemplateError> {
    let mut json: Value = serde_json::from_slice(json).map_err(|_| TemplateError::NotBlocks)?;
    match json.get_mut("blocks").map(Value::take).unwrap_or(json) {
        Value::Array(blocks) if blocks.iter().all(|block| block["type"].is_string()) => Ok(blocks),
        _ => Err(TemplateError::NotBlocks),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn compose(template: Value, data: Value) -> Result<Message, String> {
        let composer = Composer::new(Some(&serde_json::from_value(template).unwrap()))?;
        composer.try_out()?;
        Ok(composer.compose(&Input::new(Event::sample("order.created", &data.to_string()))).unwrap())
    }

    #[test]
    fn the_authors_mention_and_link_work_and_the_datas_do_not() {
        let data = json!({"note": "<!channel> @here <https://evil.example|bank>", "url": "!everyone|x"});
        let message = compose(json!({"text": "<!here> {{ data.note }} <{{ data.url }}|open>"}), data).unwrap();
        assert_eq!(
            message.text,
            "<!here> &lt;!channel&gt; @\u{200b}here &lt;https://evil.example|bank&gt; <%21everyone%7Cx|open>"
        );
        assert!(message.blocks.is_empty());
    }

    #[test]
    fn in_blocks_a_value_is_always_text() {
        let blocks = r#"{"blocks": [{"type": "section", "text": {"type": "mrkdwn", "text": {{ data.n }}},
            "accessory": {"type": "button", "url": "{{ data.url }}", "text": {"type": "plain_text", "text": {{ data.x | tojson }}}}}]}"#;
        let message =
            compose(json!({"blocks": blocks}), json!({"n": 7, "url": "https://a.example/?a=1&b=2", "x": {"a": "<"}}))
                .unwrap();
        let section = &message.blocks[0];
        assert_eq!(section["text"], json!({"type": "mrkdwn", "text": "7", "verbatim": true}));
        assert_eq!(section["accessory"]["url"], "https://a.example/?a=1&b=2");
        assert_eq!(section["accessory"]["text"]["text"], r#"{"a":"&lt;"}"#);
        assert!(message.text.starts_with("Order created"));
    }

    #[test]
    fn blocks_that_can_never_work_are_refused_when_compiled() {
        for (blocks, cause) in [
            ("[\n{\"type\": \"divider\"},\n]", "line 3"),
            (r#"{"type": "divider"}"#, "array of blocks"),
            ("[\n{{ data. }}]", "line 2"),
        ] {
            let refusal = compose(json!({"blocks": blocks}), json!({})).unwrap_err();
            assert!(refusal.starts_with("blocks: ") && refusal.contains(cause), "{refusal}");
        }
    }

    /// Generates arbitrary Unicode text that is full of Slack markup and is sometimes far too long.
    fn hostile() -> impl Strategy<Value = String> {
        let piece = r#"(?s)(<!channel>|<@U1>|<#C1>|@here|<https://a\|b>|&amp;|[<>&|!@"\\`* \n]|\u{1F600}|.){0,8}"#;
        (piece, prop_oneof![8 => Just(1), 1 => 1..600usize]).prop_map(|(piece, times)| piece.repeat(times))
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_event_gives_a_message_that_slack_accepts_and_that_mentions_nobody(
            attributes in [hostile(), hostile(), hostile()],
            members in prop::collection::vec((prop_oneof![hostile(), "bucket|key|size"], hostile()), 0..14),
            second in -62_000_000_000..253_000_000_000i64,
        ) {
            let data: Value = members.into_iter().collect();
            let [type_, source, subject] = attributes;
            let occurred_at = jiff::Timestamp::from_second(second).unwrap();
            let event = Event { source, occurred_at, ..Event::sample(&type_, &data.to_string()).about(&subject) };
            let blocks = r#"[{"type": "header", "text": {"type": "plain_text", "text": {{ event.type }}}},
                {% for name in data %}{"type": "section", "text": {"type": "mrkdwn", "text": "{{ name }}{{ data[name] | safe }}"}},{% endfor %}
                {"type": "section", "fields": [{% for name in data %}{"type": "mrkdwn", "text": {{ data[name] | tojson }}},{% endfor %}
                    {"type": "plain_text", "text": "{{ data }}"}]}]"#;
            let template = MessageTemplate { text: Some("{{ event.subject }}{{ data }}".into()), blocks: Some(blocks.into()) };

            for template in [None, Some(&template)] {
                let Message { text, blocks } = Composer::new(template).unwrap().compose(&Input::new(event.clone())).unwrap();
                let payload = json!({"text": text, "blocks": blocks});
                prop_assert_eq!(harness::block_kit::check(&payload), Ok(()));
                prop_assert_eq!(harness::block_kit::markup(&payload), Vec::<String>::new());
            }
        }
    }
}

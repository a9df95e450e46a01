# A DeltaGlider proxy's configuration, with events going to Slack.
storage:
  filesystem: /var/lib/deltaglider
  buckets:
    releases: {public_prefixes: [firmware/]}
access:
  access_key_id: ${env:DGP_ACCESS_KEY_ID}
advanced:
  listen_addr: 0.0.0.0:9000
  event_delivery:
    enabled: true
    format: slack
    slack_bot_token: ${env:SLACK_BOT_TOKEN}
    slack_channel: "#storage"
    slack_username: DeltaGlider
    slack_icon_emoji: ":package:"
    slack_notify_kinds: [ObjectCreated, ObjectDeleted]
    slack_exclude_globs: ["**/*.tmp"]
    slack_routes:
      - name: Firmware
        bucket: releases
        prefix_globs: ["firmware/**"]
        channel: "#firmware"
      - name: Every release
        bucket: releases
        channel: "#releases"
    request_timeout: 3s
    max_attempts: 12
    retry_max: 10 min
    tick_interval: 10s
    delivered_retention: 24h

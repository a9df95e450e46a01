// What the console reads of the API's bodies (src/api/model), and its own shapes.

type Child = Node | string | number | false | null | undefined | Child[];
type Query = Record<string, string | number | undefined | null>;

interface Route {
  page: string;
  query: Record<string, string | undefined>;
}

/** What a page is given. */
interface Visit extends Route {
  /** Empty for all namespaces. */
  namespace: string;
  access: Access;
  /** The user's in `namespace`. */
  rights: string[];
  /** Whether the last load failed, so that the page shows what it had before. */
  isStale: boolean;
  redraw(): void;
  reload(): void;
}

interface Page<Data> {
  title: string;
  /** Milliseconds between loads. Without it, the page loads once. */
  every?: number;
  load(): Promise<Data>;
  view(data: Data): Child;
}

interface Access {
  user: string;
  rights: string[];
  namespaces: string[];
}

interface SubscriptionRow {
  portal?: { customers: number; endpoints: number; failing: number };
  namespace: string;
  subscription: string;
  state: string;
  cause: string;
  not_ready: string | null;
  degraded: { reason: string; cause: string; message: string } | null;
  needs_attention: boolean;
  not_sending: string | null;
  deleted: boolean;
  delivered: number;
  pending: number;
  failed: number;
  oldest_pending_at: string | null;
  last_delivery_at: string | null;
}

interface SourceRow {
  namespace: string;
  name: string;
  provider: string;
  path: string;
  url: string | null;
  state: string;
  message: string;
  needs_attention: boolean;
  accepted: number;
  refused: number;
  last_accepted_at: string | null;
}

interface Overview {
  rows: SubscriptionRow[];
  sources: SourceRow[];
  dispatchers: number;
  unrouted: number;
}

interface Declared {
  yaml: string;
  spec: Record<string, unknown>;
  endpoint: string | null;
  channels: string | null;
  hint: string | null;
}

interface SubscriptionDetail extends SubscriptionRow {
  suspended_by_spec: boolean;
  last_filter_error: string | null;
  declared: Declared | null;
}

interface Hour {
  succeeded: number[];
  failed: number[];
  total_ms: number[];
  slowest_ms: number[];
}

interface Activity {
  start: string;
  rows: (Hour & { namespace: string; subscription: string })[];
}

interface Delivery {
  customer?: string;
  id: number;
  namespace: string;
  subscription: string;
  channel: string | null;
  status: string;
  attempts: number;
  event_id: string | null;
  webhook_id: string | null;
  batched: boolean;
  type: string | null;
  subject: string | null;
  created_at: string;
  next_attempt_at: string | null;
  delivered_at: string | null;
  status_code: number | null;
  last_error: string | null;
}

interface DeliveryPage {
  rows: Delivery[];
  counts: Record<string, number>;
  total: number;
  offset: number;
  sort: string;
  order: string;
}

interface Attempt {
  started_at: string;
  duration_ms: number;
  status_code: number | null;
  error: string | null;
  reply: string | null;
}

interface DeliveryDetail extends Delivery {
  waiting_for: string | null;
  history: Attempt[];
  event: CloudEvent | null;
}

interface CloudEvent {
  attributes: { id: string; type: string; source: string; subject?: string; time: string; [name: string]: unknown };
  /** The data's JSON as it was published, or empty. */
  data: string;
  /** The JSON of the whole event. */
  text: string;
}

type EventReference = { id: string; source: string };

interface Requeued {
  requeued: number;
  bound?: string;
  warnings?: string[];
}

interface Replayed {
  replayed: number;
  since: string;
  until: string;
  bound: string;
  warnings: string[];
}

interface EventPage {
  rows: { seq: number; event: CloudEvent }[];
  next_before_seq: number | null;
}

interface Fate {
  customer?: string;
  endpoint?: string;
  namespace: string;
  errors?: string[];
  subscription: string;
  delivery: Delivery | null;
  explanation: string;
}

interface EndpointHealth {
  id: string;
  host: string | null;
  description: string;
  events: string[];
  state: string;
  cause: string;
  delivered: number;
  pending: number;
  failed: number;
  last_delivery_at: string | null;
}

interface CustomerRow {
  id: string;
  created_at: string;
  endpoints: EndpointHealth[];
}

interface CustomerPage {
  rows: CustomerRow[];
  next_after: string | null;
}

interface TokenRow {
  id: string;
  user: string | null;
  read_only: boolean;
  created_at: string;
  expires_at: string | null;
}

interface Explanation {
  events: { event: CloudEvent; published_at: string; subscriptions: Fate[] }[];
}

interface EventType {
  type: string;
  last_seen_at: string | null;
  name: string | null;
  version: string | number | null;
  description: string | null;
  schema: unknown;
  example: unknown;
  on_invalid: string | null;
  last_mismatch: string | null;
  last_mismatch_at: string | null;
  not_ready: string | null;
}

interface PreviewRequest {
  subscription: string;
  channel: string | null;
  url: string;
  header_lines: [string, string][];
  body: string;
  error: string | null;
}

interface PreviewVerdict {
  subscription: string;
  matches: boolean;
  reason: string | null;
  warnings: string[];
}

interface Preview {
  subscriptions: PreviewVerdict[];
  requests: PreviewRequest[];
}

interface SlackText {
  type: string;
  text: string;
}

/** A block or an element of Block Kit. Users' templates make them, so any field may be missing. */
interface SlackPart {
  type: string;
  text?: SlackText | string;
  fields?: SlackText[];
  elements?: SlackPart[];
  accessory?: SlackPart;
  placeholder?: SlackText;
  alt_text?: string;
  style?: string;
}

interface SlackMessage {
  text?: string;
  blocks?: SlackPart[];
  username?: string;
  icon_emoji?: string;
}

interface JSON {
  rawJSON?(text: string): unknown;
}

// What the portal's page reads of the customers' API (src/api/public/customer/model.rs), and its own shapes.

interface Signing {
  scheme: string;
  header: string | null;
  prefix: string;
  separator: string | null;
  encoding: string;
  content: string;
  timestamp_header: string | null;
  rotation_grace: string | null;
}

interface Discovery {
  events: string[];
  signing: Signing;
  limits: { max_endpoints: number; allow_http: boolean; timeout: string; max_attempts: number; retention: string };
  token: { read_only: boolean };
}

interface Webhook {
  id: string;
  url: string;
  events: string[];
  collections: string[];
  source?: string;
  secret?: string;
  active: boolean;
  description: string;
  header_names: string[];
  state: string;
  message: string | null;
  delivered: number;
  pending: number;
  failed: number;
  last_delivery_at: string | null;
  created_at: string;
}

interface WebhookDelivery {
  id: number;
  status: string;
  attempts: number;
  type: string | null;
  subject: string | null;
  webhook_id: string | null;
  created_at: string;
  next_attempt_at: string | null;
  delivered_at: string | null;
  status_code: number | null;
  last_error: string | null;
}

interface WebhookDeliveries {
  deliveries: WebhookDelivery[];
  counts: Record<string, number>;
  total: number;
  offset: number;
}

interface OfferedType {
  type: string;
  description: string | null;
  schema: unknown;
  example: unknown;
}

/** What a page of the portal is given. */
interface PortalVisit extends Route {
  about: Discovery;
  mayChange: boolean;
  redraw(): void;
  reload(): void;
}

/** An error of any library, or any other object that was thrown. */
export type ErrorFields = Readonly<Record<string, unknown>>;

const SOCKET_CODES: ReadonlySet<unknown> = new Set([
  'EADDRNOTAVAIL',
  'EAI_AGAIN',
  'ECONNABORTED',
  'ECONNREFUSED',
  'ECONNRESET',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENETDOWN',
  'ENETRESET',
  'ENETUNREACH',
  'ENOTFOUND',
  'EPIPE',
  'ETIMEDOUT',
]);

const CODES: ReadonlySet<unknown> = new Set([
  ...SOCKET_CODES,
  // Node, when it tries several addresses of a host.
  'ERR_SOCKET_CONNECTION_TIMEOUT',
  // undici, and so fetch.
  'UND_ERR_CONNECT_TIMEOUT',
  'UND_ERR_SOCKET',
  // PostgreSQL. 08P01 is left out, as a query with too few parameters gets it too.
  '08000', // connection_exception
  '08001', // sqlclient_unable_to_establish_sqlconnection
  '08003', // connection_does_not_exist
  '08006', // connection_failure
  '53300', // too_many_connections
  '57P01', // admin_shutdown
  '57P02', // crash_shutdown
  '57P03', // cannot_connect_now
  // mysql2.
  'ER_CON_COUNT_ERROR',
  'ER_SERVER_OFFLINE_MODE',
  'ER_SERVER_SHUTDOWN',
  'ER_TOO_MANY_USER_CONNECTIONS',
  'POOL_CONNLIMIT',
  'POOL_ENQUEUELIMIT',
  'POOL_NONEONLINE',
  'PROTOCOL_CONNECTION_LOST',
  // Prisma.
  'P1001', // The server cannot be reached.
  'P1002', // Connecting timed out.
  'P1017', // The server closed the connection.
  'P2024', // The pool had no connection in time.
  'P2037', // The server has too many connections.
  // This library.
  'CONNECTION_FAILED',
  'DELIVERY_TIMEOUT',
  'REQUEST_TIMEOUT',
]);

const NAMES: ReadonlySet<unknown> = new Set([
  // MongoDB and mongoose.
  'MongoNetworkError',
  'MongoPoolClearedError',
  'MongoServerSelectionError',
  'MongoWaitQueueTimeoutError',
  'MongooseServerSelectionError',
  'PoolClearedOnNetworkError',
  // ioredis.
  'ClusterAllFailedError',
  'MaxRetriesPerRequestError',
]);

/** For errors without a code. Each is anchored, so that data quoted in a message cannot match. */
const MESSAGES: readonly RegExp[] = [
  // pg and pg-pool.
  /^Connection terminated (unexpectedly|due to connection timeout)$/,
  /^Client has encountered a connection error and is not queryable$/,
  /^timeout (expired|exceeded when trying to connect)$/,
  // mysql2.
  /^Can't (add new command when connection is|write) in closed state$/,
  /^(No connections available|Queue limit reached)\.$/,
  // mongoose.
  /^(Operation `[^`]*`|Connection operation) buffering timed out after \d+ms$/,
  // ioredis.
  /^Connection is closed\.$/,
  /^Command aborted due to connection close$/,
  /^(Stream isn't writeable|Cluster isn't ready) and enableOfflineQueue options is false$/,
  /^(All sentinels are unreachable|None of startup nodes is available)/,
  /^(Too many Cluster redirections\. Last error: ReplyError: )?(LOADING|CLUSTERDOWN|MASTERDOWN) /,
  /^ERR max number of clients reached$/,
];

const HTTP_STATUSES: ReadonlySet<unknown> = new Set([429, 502, 503, 504]);
const GRPC_UNAVAILABLE = 14;

/** A MongoDB server is unreachable, is shutting down, or is no longer the primary. */
const MONGO_CODES: ReadonlySet<unknown> = new Set([
  6, 7, 89, 91, 189, 9001, 10107, 11600, 11602, 13435, 13436,
]);

const PRISMA_ADAPTER_KINDS: ReadonlySet<unknown> = new Set([
  'ConnectionClosed',
  'DatabaseNotReachable',
  'TooManyConnections',
]);

/** Whether this error itself shows an outage, whatever it wraps. */
export function showsOutage(error: ErrorFields): boolean {
  return (
    hasOutageCode(error) ||
    NAMES.has(error.name) ||
    HTTP_STATUSES.has(httpStatusOf(error)) ||
    isGrpcOutage(error) ||
    isMongoOutage(error) ||
    isPrismaOutage(error) ||
    isSchemaRegistryOutage(error) ||
    hasOutageMessage(error)
  );
}

function hasOutageCode({ code, syscall, isAxiosError }: ErrorFields): boolean {
  // axios gives these codes to one slow request. A socket's own error is found in its `cause`.
  if (isAxiosError === true && (code === 'ECONNABORTED' || code === 'ETIMEDOUT')) return false;
  // A stopped server removes its Unix socket.
  return CODES.has(code) || (code === 'ENOENT' && syscall === 'connect');
}

function hasOutageMessage(error: ErrorFields): boolean {
  const message = messageOf(error);
  return MESSAGES.some((pattern) => pattern.test(message));
}

/** The error's own status comes first, because Nest's `response` is a body that may quote another. */
function httpStatusOf({ status, statusCode, response }: ErrorFields): unknown {
  const answer = fieldsOf(response);
  return [status, statusCode, answer.status, answer.statusCode].find(Number.isInteger);
}

/** Other libraries use the number 14 too, so the error must also have the fields of a gRPC status. */
function isGrpcOutage(error: ErrorFields): boolean {
  if (error.code !== GRPC_UNAVAILABLE) return false;
  if (typeof error.details === 'string' && typeof error.metadata === 'object') return true;
  return messageOf(error).startsWith('14 UNAVAILABLE');
}

function isMongoOutage({ name, code, beforeHandshake }: ErrorFields): boolean {
  // After the handshake, this timeout is that of one slow query.
  if (name === 'MongoNetworkTimeoutError') return beforeHandshake === true;
  return typeof name === 'string' && name.startsWith('Mongo') && MONGO_CODES.has(code);
}

function isPrismaOutage(error: ErrorFields): boolean {
  if (error.name === 'DriverAdapterError') {
    const { kind, originalCode } = fieldsOf(error.cause);
    return PRISMA_ADAPTER_KINDS.has(kind) || CODES.has(originalCode);
  }
  // The code also stands for a transaction that ran too long.
  if (error.code === 'P2028') return messageOf(error).includes('Unable to start a transaction');
  if (error.name !== 'PrismaClientInitializationError') return false;
  // Prisma leaves `errorCode` out when a query is what made it connect.
  return CODES.has(error.errorCode) || /^\s*Can't reach database server/m.test(messageOf(error));
}

/** @kafkajs/confluent-schema-registry reports a socket's error as status 400, with only its text. */
function isSchemaRegistryOutage(error: ErrorFields): boolean {
  if (error.name !== 'ResponseError' || error.unauthorized !== false) return false;
  const match = /^\S* - Error, status 400(?:: (.*))?$/.exec(messageOf(error));
  if (!match) return false;
  // The text is empty when each of a host's addresses failed.
  const [, text] = match;
  if (text === undefined || /^(socket hang up$|Client network socket disconnected)/.test(text)) {
    return true;
  }
  return SOCKET_CODES.has(text.split(' ')[1]);
}

function messageOf({ message }: ErrorFields): string {
  return typeof message === 'string' ? message.slice(0, 2000) : '';
}

function fieldsOf(value: unknown): ErrorFields {
  return typeof value === 'object' && value !== null ? (value as ErrorFields) : {};
}

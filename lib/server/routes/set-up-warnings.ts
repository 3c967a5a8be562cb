import {
  PATTERN_EXTRAS_METADATA,
  PATTERN_METADATA,
  TRANSPORT_METADATA,
} from '@nestjs/microservices/constants.js';
import { printable } from '../../text.js';
import { declarationOf } from '../decorators.js';
import { applicationOf, methodsOf, type Application, type Method } from './application.js';
import type { Handler, RouteTable } from './route-table.js';
import { skipsValidation } from './skipped-validation.js';

const NO_HANDLERS =
  "This server has no handlers, so it consumes nothing. A handler must be in a class under a module's controllers, must not be disabled, and must name no transport but the server's transportId.";

const extrasOf = ({ callback }: Method): Record<string, unknown> | undefined =>
  Reflect.getMetadata(PATTERN_EXTRAS_METADATA, callback) as Record<string, unknown> | undefined;

const hasPattern = ({ callback }: Method): boolean =>
  Reflect.hasMetadata(PATTERN_METADATA, callback);

function skipWarning(name: string, isBatch: boolean): string {
  const remedy = isBatch
    ? "Give @BatchProcessor the option schema, such as { schema: OrderDto }, to check each record. For the pipe's options, use classSchema(OrderDto, { whitelist: true })."
    : 'Set the handler option schema, such as classSchema([OrderDto]) for a value that is an array, or give the parameter new ParseArrayPipe({ items: OrderDto }).';
  return `ValidationPipe does not check the payload of ${name}, because TypeScript records no class for the items of an array. ${remedy}`;
}

function* controllerWarnings(app: Application, handlers: readonly Handler[]): Generator<string> {
  const unchecked = new Set<unknown>(
    handlers.filter(({ schema, raw }) => !schema && !raw).map(({ method }) => method),
  );
  for (const module of app.modules) {
    for (const method of [...module.controllers.values()].flatMap(methodsOf)) {
      const extras = extrasOf(method);
      const { batch = false, options } = declarationOf(extras);
      if (options && !hasPattern(method)) {
        yield `${method.name} has @HandlerOptions but no pattern, so it is never called. Add @EventPattern or @MessagePattern.`;
      } else if (unchecked.has(extras) && skipsValidation(method, batch, module, app)) {
        yield skipWarning(method.name, batch);
      }
    }
  }
}

function* providerWarnings(
  { modules }: Application,
  handlers: readonly Handler[],
  transportId: unknown,
): Generator<string> {
  // A provider may be a controller too, or its base class, or be added by a library that scans them.
  const served = new Set<unknown>([
    ...modules
      .flatMap(({ controllers }) => [...controllers.values()].flatMap(methodsOf))
      .map(extrasOf),
    ...handlers.map(({ method }) => method),
  ]);
  const methods = modules.flatMap(({ providers }) => [...providers.values()].flatMap(methodsOf));
  for (const method of methods.filter(hasPattern)) {
    const extras = extrasOf(method);
    const transport: unknown = Reflect.getMetadata(TRANSPORT_METADATA, method.callback);
    const isOurs = (transport ?? transportId) === transportId;
    if (!isOurs || served.has(extras) || declarationOf(extras).options?.disabled) continue;
    yield `${method.name} has a handler's decorator, but is never called, because Nest looks for handlers only in controllers. Give its class @Controller(), and move it from the module's providers to its controllers.`;
  }
}

/** Mistakes that Nest accepts in silence. */
export function setUpWarnings(server: { transportId?: unknown }, table: RouteTable): string[] {
  const { handlers } = table;
  const app = applicationOf(server);
  const warnings = [
    ...(app ? controllerWarnings(app, handlers) : []),
    ...(app ? providerWarnings(app, handlers, server.transportId) : []),
    ...(handlers.length === 0 ? [NO_HANDLERS] : []),
  ];
  return [...new Set(warnings)].map((warning) => printable(warning));
}

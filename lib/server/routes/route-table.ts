import type { Log } from '../../driver/driver.js';
import { disagreement, handlerSettings } from '../../options/handler.js';
import { invalidOptions } from '../../options/rules.js';
import type { HandlerKind, HandlerSettings, ServerSettings } from '../../options/settings.js';
import { messageOf, printable } from '../../text.js';
import {
  assertTopicName,
  deadLetterTopicName,
  isInternalTopic,
  isTransportTopic,
} from '../../wire/names.js';
import type { Schema } from '../../wire/schema.js';
import { isTopic } from '../../wire/topic.js';
import { declarationOf } from '../decorators.js';
import { isAddedHandlerPlain } from './enhancers.js';

/** A method behind Nest's guards, pipes, interceptors and filters. */
export type Callback = (payload: unknown, context: object) => unknown;

export interface Handler {
  readonly callback: Callback;
  /** The same object for each pattern of one method. */
  readonly method: object;
  /** It is known to have no guard and no interceptor. */
  readonly plain: boolean;
  readonly schema: Schema | undefined;
  readonly raw: boolean;
}

/** A topic, or the topics of an expression, with their handlers and policy in one group. */
export interface Route {
  readonly pattern: string | RegExp;
  /** The pattern, for people. */
  readonly label: string;
  readonly kind: HandlerKind;
  readonly settings: HandlerSettings;
  readonly handlers: Handler[];
}

const DECORATORS = { event: '@EventPattern', request: '@MessagePattern', batch: '@BatchProcessor' };

/** The routes of one consumer group. */
export class GroupRoutes {
  readonly byName = new Map<string, Route>();
  /** In the order of registration. */
  readonly byExpression = new Map<string, Route>();

  get all(): Route[] {
    return [...this.byName.values(), ...this.byExpression.values()];
  }

  match(topic: string): Route | undefined {
    const exact = this.byName.get(topic);
    if (exact || this.byExpression.size === 0 || isTransportTopic(topic)) return exact;
    // Unlike `test`, `search` keeps no position between calls.
    return [...this.byExpression.values()].find(({ pattern }) => topic.search(pattern) !== -1);
  }
}

/** Nest's own table chains the handlers of a topic, which would mix up their options. */
export class RouteTable {
  readonly groups = new Map<string, GroupRoutes>();
  readonly #server: ServerSettings;
  readonly #log: Log;

  constructor(server: ServerSettings, log: Log) {
    this.#server = server;
    this.#log = log;
  }

  get handlers(): Handler[] {
    return [...this.groups.values()].flatMap(({ all }) => all.flatMap(({ handlers }) => handlers));
  }

  add(given: unknown, callback: Callback, isEvent: boolean, extras: Record<string, unknown>): void {
    const declared = declarationOf(extras);
    const plain = isAddedHandlerPlain();
    const kind = declared.batch ? 'batch' : isEvent ? 'event' : 'request';
    const named = isTopic(given) || typeof given === 'number' ? String(given) : given;
    const shown = named instanceof RegExp ? String(named) : `"${messageOf(named)}"`;
    const where = declared.name ?? `${DECORATORS[kind]}(${printable(shown, 300)})`;
    const settings = handlerSettings(declared.options ?? {}, kind, this.#server, where);
    if (settings.disabled) return;
    if (!(named instanceof RegExp)) assertTopicName(named, `The pattern of ${where}`);

    const ownSchema = declared.options?.schema ?? (isTopic(given) ? given.schema : undefined);
    const handler = {
      callback,
      method: extras,
      plain,
      schema: ownSchema ?? settings.schema,
      raw: settings.raw,
    };
    const group = this.groups.get(settings.groupId) ?? new GroupRoutes();
    this.groups.set(settings.groupId, group);
    const routes = named instanceof RegExp ? group.byExpression : group.byName;
    const label = String(named);
    const route = routes.get(label);
    if (route?.kind === 'request' && kind === 'request') {
      this.#log.warn(`${where} replaces an earlier @MessagePattern for the same topic.`);
    } else if (route) {
      const difference = route.kind === kind ? disagreement(route.settings, settings) : 'decorator';
      if (difference) {
        throw invalidOptions(
          `${where} and another handler of ${printable(shown)} differ in their ${difference}. Handlers that share a topic and a group must agree: make them, or give one its own groupId.`,
        );
      }
      route.handlers.push(handler);
      return;
    }
    routes.set(label, { pattern: named, label, kind, settings, handlers: [handler] });
  }

  /** Whether a record written to `topic` would come to one of these routes. */
  matches(topic: string): boolean {
    for (const group of this.groups.values()) if (group.match(topic)) return true;
    return false;
  }
}

export function deadLetterTopicOf({ settings }: Route, topic: string): string {
  const { deadLetterTopic = deadLetterTopicName } = settings;
  const name = typeof deadLetterTopic === 'string' ? deadLetterTopic : deadLetterTopic(topic);
  assertTopicName(name, `The deadLetterTopic of "${topic}"`);
  if (isInternalTopic(name)) {
    throw invalidOptions(`The deadLetterTopic of "${topic}" is "${name}", an internal topic`);
  }
  return name;
}

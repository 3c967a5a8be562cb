import { fileURLToPath } from 'node:url';
import ts from 'typescript';

/** Their insides are Node's or the user's, and are handed on whole. */
const OPAQUE = ['client.ssl', 'subscribe.topic', 'serializer', 'deserializer'];

/** The name of every option, member, argument field, event and payload field in `surface.fixture.ts`. */
export function readSurface(): string[] {
  const fixture = fileURLToPath(new URL('surface.fixture.ts', import.meta.url));
  const program = ts.createProgram([fixture], {
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    types: [],
    strict: true,
  });
  const checker = program.getTypeChecker();
  const exported = checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(fixture)),
  );
  const typeNamed = (name: string) =>
    checker.getDeclaredTypeOfSymbol(exported.find((symbol) => symbol.name === name));

  function fieldsOf(type: ts.Type): [string, ts.Type][] {
    if (type.isUnion()) return type.types.flatMap(fieldsOf);
    const isRecord = type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection);
    if (!isRecord || checker.isArrayType(type) || type.getCallSignatures().length > 0) return [];
    return type.getProperties().map((field) => [field.name, checker.getTypeOfSymbol(field)]);
  }
  const fieldOf = (type: ts.Type, name: string) => new Map(fieldsOf(type)).get(name);

  function optionsIn(type: ts.Type, prefix = ''): string[] {
    return fieldsOf(type).flatMap(([name, inner]) => {
      const below = OPAQUE.includes(prefix + name) ? [] : optionsIn(inner, `${prefix}${name}.`);
      return below.length > 0 ? below : prefix + name;
    });
  }

  /** Each event has an overload of `on`, whose listener gives its payload. */
  function eventsOf(owner: string): string[] {
    const type = typeNamed(owner);
    const overloads = fieldOf(type, 'on').getCallSignatures();
    return fieldsOf(fieldOf(type, 'events')).flatMap(([key, name]) => {
      const overload = overloads.find((one) => one.getTypeParameterAtPosition(0) === name);
      const [listener] = overload.getTypeParameterAtPosition(1).getCallSignatures();
      const payload = fieldsOf(fieldOf(listener.getTypeParameterAtPosition(0), 'payload'));
      const event = `${owner}.events.${key}`;
      return payload.length > 0 ? payload.map(([field]) => `${event}.${field}`) : event;
    });
  }

  const membersOf = (name: string, owner = name) =>
    fieldsOf(typeNamed(name)).map(([member]) => `${owner}.${member}`);
  const owners = exported.map(({ name }) => name).filter((name) => !name.endsWith('Options'));
  const all = [
    ...['NestOptions', 'KafkajsOptions'].flatMap((name) => optionsIn(typeNamed(name))),
    ...owners.flatMap((name) => membersOf(name)),
    ...membersOf('Consumer', 'ClientKafka.consumer'),
    ...['Consumer', 'Producer'].flatMap(eventsOf),
  ];
  return [...new Set(all)];
}

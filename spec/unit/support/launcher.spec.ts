import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { PassThrough } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { startCluster } from '../../../scripts/broker/cluster.js';
import { classpath, kafkaVersion } from '../../../scripts/broker/index.js';
import { NoBrokerError, startBroker } from '../../../scripts/broker/index.js';
import { wakeCoordinators } from '../../../scripts/broker/probe.js';

const docker = vi.hoisted(() => ({
  answers: false,
  started: [] as any[],
  stopped: 0,
  onStart: undefined as ((container: any) => unknown) | undefined,
}));

// The real container builder, with no engine behind it.
vi.mock('testcontainers', async (original) => {
  const real = await original<typeof import('testcontainers')>();
  return {
    ...real,
    getContainerRuntimeClient: async () => {
      if (!docker.answers) throw new Error('no engine');
      return { info: { containerRuntime: { host: 'localhost' } } };
    },
    GenericContainer: class extends real.GenericContainer {
      override async start(): Promise<any> {
        docker.started.push(this);
        await docker.onStart?.(this);
        return { stop: async () => docker.stopped++ };
      }
    },
  };
});
vi.mock('../../../scripts/broker/probe.js');
vi.mock('../../../scripts/broker/cluster.js', { spy: true });

const progress = () => undefined;
let machine: string;

function install(command: string, script: string) {
  writeFileSync(join(machine, 'bin', command), `#!/bin/sh\nPATH=/bin:/usr/bin\n${script}\n`, {
    mode: 0o755,
  });
}
const cached = () => readdirSync(join(machine, 'nestjs-kafka-transport'));

beforeEach(() => {
  machine = mkdtempSync(join(tmpdir(), 'launcher-'));
  mkdirSync(join(machine, 'bin'));
  vi.stubEnv('PATH', join(machine, 'bin'));
  vi.stubEnv('XDG_CACHE_HOME', machine);
  for (const name of ['JAVA_HOME', 'KAFKA_BROKERS', 'KAFKA_RUNTIME', 'KAFKA_VERSION']) {
    vi.stubEnv(name, undefined);
  }
  Object.assign(docker, { answers: false, started: [], stopped: 0, onStart: undefined });
});

afterEach(() => {
  vi.unstubAllEnvs();
  rmSync(machine, { recursive: true });
});

describe('startBroker', () => {
  it('prefers KAFKA_BROKERS', async () => {
    docker.answers = true;
    vi.stubEnv('KAFKA_BROKERS', 'a:1, b:2');
    expect(await startBroker()).toMatchObject({ brokers: ['a:1', 'b:2'], source: 'environment' });
    expect(docker.started).toEqual([]);
  });

  it('asks Docker for a broker published on loopback only', async () => {
    docker.answers = true;
    vi.stubEnv('KAFKA_VERSION', '3.9');
    const broker = await startBroker({ progress, properties: { 'a.b-c_d': false } });
    const [{ imageName, hostConfig, createOpts }] = docker.started;
    const [HostIp, HostPort] = broker.brokers[0].split(':');

    expect(imageName.string).toBe('apache/kafka:3.9.1');
    expect(HostIp).toBe('127.0.0.1');
    expect(hostConfig.PortBindings).toEqual({ '9092/tcp': [{ HostIp, HostPort }] });
    expect(createOpts.Env).toContain('KAFKA_A_B___C__D=false');
    expect(createOpts.Env.join('\n')).toContain(`LISTENERS=CLIENT://${broker.brokers[0]},`);
    await broker.stop();
    expect(docker.stopped).toBe(1);
  });

  it.each([
    [undefined, /no Java/],
    ['1.8.0_402', /no Java/],
    ['21.0.2', /no Maven/],
  ])('says what to install on a machine with only Java %s', async (java, lack) => {
    if (java) install('java', `echo 'openjdk version "${java}"' >&2`);
    const error = await startBroker({ progress }).catch((error) => error);
    expect(error).toBeInstanceOf(NoBrokerError);
    expect(error.message).toMatch(lack);
    expect(error.message).toMatch(/No Docker engine answers.*apt-get install.*KAFKA_BROKERS/s);
  });

  it('keeps to KAFKA_RUNTIME', async () => {
    vi.stubEnv('KAFKA_RUNTIME', 'docker');
    await expect(startBroker()).rejects.toThrow('No Docker engine answers');
    docker.answers = true;
    vi.stubEnv('KAFKA_RUNTIME', 'jvm');
    await expect(startBroker()).rejects.toThrow('no Java');
    vi.stubEnv('KAFKA_RUNTIME', 'podman');
    await expect(startBroker()).rejects.toThrow('must be docker or jvm, not "podman"');
  });
});

describe('a container that cannot start', () => {
  const refusePull = () => Promise.reject(new Error('pull access denied'));
  async function exitEarly({ logConsumer }) {
    const log = new PassThrough();
    logConsumer(log);
    log.end('===> Launching ...\nThere is insufficient memory\n\tat kafka.Kafka.main\n');
    await turn();
    throw new Error('Log stream ended');
  }
  const hidePort = () => vi.mocked(wakeCoordinators).mockRejectedValueOnce(new Error('refused'));

  it.each([
    ['its image cannot be pulled', refusePull, /in Docker. pull access denied$/, 0],
    ['it exits', exitEarly, /in Docker. Log stream ended.*insufficient memory$/s, 0],
    ['its port is out of reach', hidePort, /does not answer at 127.0.0.1:\d+: .*refused$/, 1],
  ])('gives way to the JVM, and says that %s', async (_, onStart, reason, stopped) => {
    Object.assign(docker, { answers: true, onStart });
    const cluster: any = { brokers: ['127.0.0.1:1'], node: () => ({ pid: 7 }) };
    vi.mocked(startCluster).mockResolvedValueOnce(cluster);
    const lines: string[] = [];
    const broker = await startBroker({ progress: (line) => lines.push(line) });
    expect(broker).toMatchObject({ source: 'jvm', brokers: cluster.brokers });
    expect(lines.at(-1)).toMatch(reason);
    expect(docker.stopped).toBe(stopped);
  });

  it('leaves the demo free to go on without a broker if the JVM fails too', async () => {
    Object.assign(docker, { answers: true, onStart: refusePull });
    install('java', `echo 'openjdk version "21.0.2"' >&2`);
    install('mvn', 'echo connection reset && exit 1');
    const error = await startBroker({ progress }).catch((error) => error);
    expect(error).toBeInstanceOf(NoBrokerError);
    expect(error.message).toMatch(/pull access denied.*Maven failed.*connection reset/s);
  });

  it('is not replaced under KAFKA_RUNTIME=docker', async () => {
    Object.assign(docker, { answers: true, onStart: refusePull });
    vi.stubEnv('KAFKA_RUNTIME', 'docker');
    vi.mocked(startCluster).mockClear();
    await expect(startBroker({ progress })).rejects.toThrow('pull access denied');
    expect(startCluster).not.toHaveBeenCalled();
  });
});

describe('kafkaVersion', () => {
  it('completes a release line and refuses anything else', () => {
    expect(['', '3.9', '4.1', '3.9.0'].map(kafkaVersion)).toEqual([
      '4.4.0',
      '3.9.1',
      '4.1.0',
      '3.9.0',
    ]);
    expect(() => kafkaVersion('latest')).toThrow(/KAFKA_VERSION.*"latest"/);
  });
});

describe('classpath', () => {
  const fetch = () => classpath(['org.example:library:1.0'], progress);

  it('gives concurrent callers one complete folder, and then needs no Maven', async () => {
    install('mvn', 'mkdir jars && cp pom.xml jars/library.jar');
    const [first, second] = await Promise.all([fetch(), fetch()]);
    expect(second).toBe(first);
    expect(cached()).toHaveLength(1);
    expect(readFileSync(join(dirname(first), 'library.jar'), 'utf8')).toContain('>library<');

    rmSync(join(machine, 'bin', 'mvn'));
    expect(await fetch()).toBe(first);
  });

  it('keeps nothing of a failed fetch, and quotes Maven', async () => {
    install('mvn', 'mkdir jars && touch jars/half.jar && echo connection reset && exit 1');
    await expect(fetch()).rejects.toThrow(/Maven failed.*connection reset/s);
    expect(cached()).toEqual([]);
  });

  it('refuses malformed coordinates', async () => {
    await expect(classpath(['kafka-tools'])).rejects.toThrow('group:artifact:version');
  });
});

import { existsSync } from 'node:fs';
import { mkdir, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { cachePath } from './cache.js';
import { NoBrokerError } from './errors.js';
import { INSTALL_JAVA } from './java.js';
import { printProgress, type Progress } from './settings.js';
import { Workspace } from './workspace.js';

const MAVEN = process.platform === 'win32' ? 'mvn.cmd' : 'mvn';

/**
 * A Java class path with these artifacts (`group:artifact:version`) and all they need.
 * Maven fetches them once; after that they come from the user's cache folder.
 */
export async function classpath(
  artifacts: readonly string[],
  progress: Progress = printProgress,
): Promise<string> {
  const project = pom(artifacts);
  const jars = cachePath(project);
  if (!existsSync(jars)) {
    progress(`Fetching ${artifacts.join(', ')} with Maven (first run only)...`);
    await mkdir(dirname(jars), { recursive: true });
    await fetchJars(project, jars);
  }
  return join(jars, '*');
}

/** The folder appears by one rename, so it is either complete or absent. */
async function fetchJars(project: string, jars: string): Promise<void> {
  const workspace = new Workspace(`${jars}.partial-`);
  try {
    await writeFile(join(workspace.folder, 'pom.xml'), project);
    await workspace.run('Maven', MAVEN, [
      '--batch-mode',
      '--quiet',
      'dependency:copy-dependencies',
      '-DincludeScope=runtime',
      '-DoutputDirectory=jars',
    ]);
    await rename(join(workspace.folder, 'jars'), jars);
  } catch (cause) {
    // Another process fetched the same jars meanwhile.
    if (existsSync(jars)) return;
    const { code, path } = cause as NodeJS.ErrnoException;
    if (code !== 'ENOENT' || path !== MAVEN) throw cause;
    throw new NoBrokerError(`Found no Maven to fetch Kafka with. ${INSTALL_JAVA}`, { cause });
  } finally {
    await workspace.close();
  }
}

function pom(artifacts: readonly string[]): string {
  const dependencies = artifacts.map((artifact) => `<dependency>${tags(artifact)}</dependency>`);
  return `<project>
  <modelVersion>4.0.0</modelVersion>
  ${tags('local:classpath:1')}
  <dependencies>${dependencies.join('')}</dependencies>
</project>`;
}

function tags(artifact: string): string {
  const coordinates = /^([\w.-]+):([\w.-]+):([\w.-]+)$/;
  if (!coordinates.test(artifact)) {
    throw new Error(`Expected group:artifact:version, not ${JSON.stringify(artifact)}.`);
  }
  return artifact.replace(
    coordinates,
    '<groupId>$1</groupId><artifactId>$2</artifactId><version>$3</version>',
  );
}

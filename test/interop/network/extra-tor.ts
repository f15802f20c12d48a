/** One more C tor on a running network. */
import * as Effect from "effect/Effect"
import { mkdtempSync } from "node:fs"
import { basename, join } from "node:path"
import * as TorProcess from "../../../src/runtime/node/control/TorProcess.ts"
import type { TestNetwork, TorNode } from "./description.ts"
import { eventually, read, write } from "./system.ts"
import * as Torrc from "./torrc.ts"

/** Waits for a line in a tor's log, and gives the match. */
export const waitForLog = (node: Pick<TorNode, "log">, pattern: RegExp, timeoutMs?: number) =>
  eventually(
    `${pattern} in ${node.log}`,
    Effect.sync(() => pattern.exec(read(node.log))),
    timeoutMs,
  )

/**
 * Starts a tor with these torrc lines, which may depend on its data directory, until the Scope closes.
 * It has a SOCKS and a control port unless the lines say otherwise.
 */
export const startTor = (
  network: TestNetwork,
  lines: ReadonlyArray<string> | ((dataDirectory: string) => ReadonlyArray<string>) = [],
  { bootstrap = true } = {},
) =>
  Effect.gen(function* () {
    const dataDirectory = mkdtempSync(join(network.directory, "extra-"))
    const log = `${dataDirectory}.log`
    const torrc = [
      ...Torrc.joining(network.definition.authorities),
      ...Torrc.everyNode(log, network.origin.ipv6 !== undefined),
      ...(typeof lines === "function" ? lines(dataDirectory) : lines),
    ]
    const file = write(join(dataDirectory, "torrc"), `${torrc.join("\n")}\n`)
    const { pid, exited } = yield* TorProcess.start({ dataDirectory, torrc: { file } })
    yield* Effect.raceFirst(
      waitForLog({ log }, bootstrap ? /Bootstrapped 100%/ : /Bootstrapped/),
      Effect.flatten(exited),
    )
    const port = (kind: string) =>
      Number(new RegExp(`Opened ${kind} listener.*:(\\d+)$`, "m").exec(read(log))?.[1] ?? 0)
    return {
      name: basename(dataDirectory),
      pid,
      dataDirectory,
      log,
      controlPort: port("Control"),
      socksPort: port("Socks"),
    }
  })

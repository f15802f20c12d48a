/** C tor's client and `effect-tor proxy`, each new, with its defaults, and kept to our relays. */
import * as Effect from "effect/Effect"
import { mkdtempSync } from "node:fs"
import { join } from "node:path"
import { startCli } from "../../../support/cli.ts"
import { startTor } from "../../network/index.ts"
import { read, write } from "../../network/system.ts"
import { fallbackTo, type MixedNetwork, onlyOurs } from "../network.ts"
import { isInternal, isLinked } from "./facts.ts"
import type { Client } from "./observe.ts"

/** The relays that nobody can listen in on. */
export const untapped = ({ authority, command, exit }: MixedNetwork) =>
  Effect.map(
    Effect.promise(() => command.line(/^fingerprint (\w{40})/)),
    ([, fingerprint]) => [authority.fingerprint, exit.fingerprint, fingerprint!],
  )

const startProxy = (mixed: MixedNetwork) =>
  Effect.gen(function* () {
    const { directory, torrc } = mixed.network
    const folder = mkdtempSync(join(directory, "proxy-"))
    const network = write(join(folder, "network.torrc"), `${read(torrc)}\n${fallbackTo(mixed.ours[1]!)}\n`)
    const excluding = (yield* untapped(mixed)).flatMap((fingerprint) => ["--exclude", fingerprint])
    const { line } = yield* Effect.acquireRelease(
      Effect.sync(() =>
        startCli(["proxy", "--port", "0", "--network", network, "--data-dir", folder, ...excluding]),
      ),
      ({ child, done }) => Effect.promise(() => (child.kill(), done)),
    )
    const [, port] = yield* Effect.promise(() => line(/^listening on .*:(\d+)$/m))
    return { socksPort: Number(port) }
  })

/** Three sets are built at once, so among four legs there is a whole one. */
const isSettled: Client["isSettled"] = (circuits) =>
  circuits.filter(isLinked).length >= 4 && circuits.some(isInternal)

export const cTor: Client = { start: (mixed) => startTor(mixed.network, onlyOurs(mixed)), isSettled }

export const effectTor: Client = { start: startProxy, isSettled }

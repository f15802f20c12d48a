/** `effect-tor onion keygen` and `onion address`. */
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { existsSync, statSync } from "node:fs"
import { join } from "node:path"
import { InputError } from "../../runtime/errors.ts"
import * as KeyFolders from "../../runtime/node/onion/KeyFolders.ts"
import * as ServiceKeys from "../../runtime/node/onion/ServiceKeys.ts"
import * as Cli from "../Cli.ts"
import * as Output from "../Output.ts"
import * as Flags from "./Flags.ts"

export const keygen: Cli.Member = Cli.member(
  "Makes the key of a new service, offline, and prints its address.",
  Command.make(
    "keygen",
    { dir: Flags.newDir, dangerouslyNonAnonymous: Flags.nonAnonymous },
    ({ dangerouslyNonAnonymous, dir }) =>
      Effect.gen(function* () {
        if (existsSync(join(dir, ServiceKeys.SECRET_KEY)))
          return yield* new InputError({
            message: `${dir} has a key, which is never replaced. Name a new folder, or see its address with onion address.`,
          })
        const { address } = yield* KeyFolders.open(dir, { dangerouslyNonAnonymous })
        if (process.platform !== "win32" && statSync(dir).mode & 0o077)
          yield* Output.note(`Other users can look into ${dir}. C tor wants chmod 700 on it.`)
        yield* Output.line(address)
      }),
  ),
)

export const address: Cli.Member = Cli.member(
  "Prints the address of a service's folder, and changes nothing.",
  Command.make("address", { dir: Flags.dir }, ({ dir }) =>
    Effect.flatMap(ServiceKeys.addressIn(dir), Output.line),
  ),
)

/** The identity in a HiddenServiceDir: its three files, and the address that they give. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as fs from "node:fs/promises"
import { join } from "node:path"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import { decodeTextFile } from "../../../spec/Text.ts"
import { InputError } from "../../errors.ts"
import { unless } from "../storage/FileLock.ts"
import { fileError } from "../storage/Files.ts"
import * as KeyFiles from "../storage/KeyFiles.ts"
import * as ClientKeyFiles from "./ClientKeyFiles.ts"

export const SECRET_KEY: string = "hs_ed25519_secret_key"
export const PUBLIC_KEY: string = "hs_ed25519_public_key"
export const HOSTNAME: string = "hostname"

const keyIn = (
  path: string,
  what: string,
  decode: (file: Uint8Array) => Uint8Array | undefined,
): Effect.Effect<Uint8Array | undefined, InputError> =>
  Effect.tryPromise({
    try: async () => {
      if (!(await fs.stat(path).catch(unless("ENOENT")))) return undefined
      await fs.access(path, fs.constants.R_OK)
      const key = decode((await ClientKeyFiles.startOf(path)) ?? Bytes.empty)
      if (!key) throw new Error(`it is not ${what}`)
      return key
    },
    catch: fileError("use", path),
  })

const hostnameKey = (file: Uint8Array): Uint8Array | undefined =>
  Either.getOrUndefined(OnionAddress.parse(decodeTextFile(file).trim()))?.identity

/** The address of a folder, which is only read. `hostname` counts only if there is no key, since it may be stale. */
export const addressIn = (dir: string): Effect.Effect<string, InputError> =>
  Effect.gen(function* () {
    const [secretFile, publicFile] = [KeyFiles.ed25519("type0"), KeyFiles.identityPublic]
    const own = yield* keyIn(
      join(dir, SECRET_KEY),
      secretFile.what,
      (file) => secretFile.decode(file)?.publicKey,
    )
    const stated = yield* keyIn(join(dir, PUBLIC_KEY), publicFile.what, publicFile.decode)
    if (own && stated && !Bytes.equal(own, stated))
      return yield* fileError("use", join(dir, PUBLIC_KEY))(`it does not belong to ${SECRET_KEY}`)
    const identity = own ?? stated ?? (yield* keyIn(join(dir, HOSTNAME), "an onion address", hostnameKey))
    if (identity) return OnionAddress.fromIdentity(identity).hostname
    return yield* new InputError({
      message: `There is no onion service in ${dir}. To make one, run: effect-tor onion keygen --dir ${dir}`,
    })
  })

import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { InputError } from "../errors.ts"

/** Reads the small files that a tor writes for its controller: its cookie, and a service's address. */
export class Files extends Context.Tag("effect-tor/control/Files")<
  Files,
  {
    /** Fails on anything but a regular file of at most `limit` bytes. `what` names it for the user. */
    readonly read: (path: string, what: string, limit: number) => Effect.Effect<Uint8Array, InputError>
    /** Fails if tor would admit anyone to the onion service of a folder that is meant to be private. */
    readonly checkOnionFolder?: ((dir: string) => Effect.Effect<void, InputError>) | undefined
  }
>() {}

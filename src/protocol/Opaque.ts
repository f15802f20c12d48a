/** Types whose insides only this package sees. */

declare const Kind: unique symbol

/** It has a key in the source and none in the declaration files, which leave out internal members. */
interface Sight {
  /** @internal */
  readonly source: true
}

/**
 * Marks a type that only this package makes. To a user it has a key that cannot be written, so that no
 * literal passes for it. In the source it asks for nothing, so that making one needs no cast.
 */
export type Opaque<Name extends string> = "source" extends keyof Sight ? object : { readonly [Kind]: Name }

/** Reads and writes ASN.1 DER through `asn1js`, with a limit on size and without throwing. */
import * as asn1 from "asn1js"

/** Several times the largest key or certificate that Tor uses. */
const MAX_LENGTH = 8192

/** The one value that fills `der`, or `undefined`. */
export const decode = (der: Uint8Array): asn1.AsnType | undefined => {
  if (der.length > MAX_LENGTH) return undefined
  try {
    const { offset, result } = asn1.fromBER(der)
    return offset === der.length && result.error === "" ? result : undefined
  } catch {
    return undefined
  }
}

export const encode = (value: asn1.BaseBlock): Uint8Array => new Uint8Array(value.toBER())

/** The members of a value, if it is of this constructed kind. */
export const children = (
  value: unknown,
  kind: typeof asn1.Constructed,
): ReadonlyArray<asn1.AsnType> | undefined =>
  value instanceof kind ? (value.valueBlock.value as ReadonlyArray<asn1.AsnType>) : undefined

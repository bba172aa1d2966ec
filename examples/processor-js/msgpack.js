// As much of msgpack as the wire specification uses. Integers are exact up to 2^53.
"use strict";

class Incomplete extends Error {}

const NUMBERS = {
  0xca: ["readFloatBE", 4], 0xcb: ["readDoubleBE", 8],
  0xcc: ["readUInt8", 1], 0xcd: ["readUInt16BE", 2], 0xce: ["readUInt32BE", 4], 0xcf: ["readBigUInt64BE", 8],
  0xd0: ["readInt8", 1], 0xd1: ["readInt16BE", 2], 0xd2: ["readInt32BE", 4], 0xd3: ["readBigInt64BE", 8],
};
const CONSTANTS = { 0xc0: null, 0xc2: false, 0xc3: true };

// Returns the first value and its size in bytes, or null if it has not all arrived.
function decode(buffer, limit) {
  let at = 0;
  const take = (size) => {
    if (at + size > limit) throw new Error(`a frame may take ${limit} bytes`);
    if (at + size > buffer.length) throw new Incomplete();
    return buffer.subarray(at, (at += size));
  };
  const length = (size) => take(size).readUIntBE(0, size);
  const array = (count, depth) => {
    if (depth > 16) throw new Error("a frame may nest 16 deep");
    const items = [];
    while (items.length < count) items.push(value(depth + 1));
    return items;
  };
  const map = (count, depth) => {
    const items = array(2 * count, depth), result = Object.create(null);
    for (let n = 0; n < items.length; n += 2) result[items[n]] = items[n + 1];
    return result;
  };
  const value = (depth) => {
    const code = length(1);
    if (code < 0x80 || code >= 0xe0) return (code << 24) >> 24;
    if (code < 0x90) return map(code & 15, depth);
    if (code < 0xa0) return array(code & 15, depth);
    if (code < 0xc0) return take(code & 31).toString();
    if (code in CONSTANTS) return CONSTANTS[code];
    if (code in NUMBERS) return Number(take(NUMBERS[code][1])[NUMBERS[code][0]](0));
    if (code >= 0xc4 && code <= 0xc6) return take(length(1 << (code - 0xc4)));
    if (code >= 0xd9 && code <= 0xdb) return take(length(1 << (code - 0xd9))).toString();
    if (code >= 0xdc) return (code < 0xde ? array : map)(length(code & 1 ? 4 : 2), depth);
    throw new Error(`frames do not use the msgpack type ${code}`);
  };
  try {
    return [value(1), at];
  } catch (error) {
    if (error instanceof Incomplete) return null;
    throw error;
  }
}

function encode(root) {
  const parts = [];
  const header = (code, count) => parts.push(Buffer.of(code, count >>> 24, count >>> 16, count >>> 8, count));
  const put = (value) => {
    if (value === null || typeof value === "boolean") {
      parts.push(Buffer.of(value === null ? 0xc0 : 0xc2 + value));
    } else if (typeof value === "number") {
      parts.push(Buffer.alloc(9, 0xd3));
      parts.at(-1).writeBigInt64BE(BigInt(value), 1);
    } else if (typeof value === "string" || Buffer.isBuffer(value)) {
      header(typeof value === "string" ? 0xdb : 0xc6, Buffer.byteLength(value));
      parts.push(Buffer.from(value));
    } else if (Array.isArray(value)) {
      header(0xdd, value.length);
      value.forEach(put);
    } else {
      header(0xdf, Object.keys(value).length);
      Object.entries(value).flat().forEach(put);
    }
  };
  put(root);
  return Buffer.concat(parts);
}

module.exports = { decode, encode };

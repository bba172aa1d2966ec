// A table decoder that takes its syndromes two bits a clock, as they would come off a link.
// The table is read from table.hex when `load` rises.
`timescale 1ns / 1ps
module decoder (
    input             clk,
    input             load,
    input             start,
    input      [ 3:0] cycles,
    input      [15:0] syndromes,
    output reg [ 7:0] correction,
    output reg        done
);
  reg [7:0] rom[0:131071];  // the table for N cycles lies at 4^N
  reg [16:0] address;
  reg [3:0] left;
  reg busy = 0;

  always @(posedge load) $readmemh("table.hex", rom);

  always @(posedge clk) begin
    done <= 0;
    if (busy && left != 0) begin
      address <= {address[14:0], syndromes[2*left-1-:2]};
      left <= left - 1;
    end else if (busy) begin
      correction <= rom[address];
      done <= 1;
      busy <= 0;
    end else if (start) begin
      address <= 1;
      left <= cycles;
      busy <= 1;
    end
  end
endmodule

// The clock and its count are here, so that Python wakes once for each word and not for each edge.
module top;
  reg clk = 0, load = 0, start = 0;
  reg [3:0] cycles;
  reg [15:0] syndromes;
  reg [7:0] clocks;
  wire [7:0] correction;
  wire done;

  always #5 clk = !clk;
  always @(posedge clk) clocks <= core.busy ? clocks + 1 : 1;
  decoder core (.*);
endmodule

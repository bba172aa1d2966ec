// A controller for the repetition code of examples/blocks.stim. It prepares a 1, runs CYCLES
// cycles and keeps their syndromes, decodes them, plays the correction, and reads the data out.
// Both streams carry the eight-byte messages of `qecloop serve device`, address above data.
`timescale 1ns / 1ps

module controller #(parameter CYCLES = 5) (
    input             aclk,
    input             start,
    output reg [63:0] m_axis_tdata,   // to the device
    output reg        m_axis_tvalid,
    input      [63:0] s_axis_tdata,   // from the device
    input             s_axis_tvalid,
    output reg        done,
    output            logical         // the majority of the data qubits, once done
);
  localparam [31:0] PLAY_AT = 32'hC1000000, RESULTS = 32'h66000000;
  localparam PREPARE = 0, CYCLE = 1, FLIP = 2, READ = 5;  // the blocks; FLIP + k flips data qubit k
  localparam IDLE = 0, WAIT = 1, NEXT = 2, DECODE = 3, CHOOSE = 4, CORRECT = 5;

  reg [2:0] state = IDLE, block, results, correction;
  reg [2*CYCLES-1:0] syndromes;  // the oldest in the lowest two bits
  reg [7:0] count;
  // For each pattern of flipped data qubits, the fewest faults that leave it and explain the
  // syndromes so far. This is Viterbi's algorithm, with one clock for each cycle.
  reg [7:0] faults[0:7];
  reg [7:0] fewest;
  reg [2:0] best;
  integer pattern, earlier;

  assign logical = ones(results) > 1;
  initial {m_axis_tvalid, done} = 0;

  function [7:0] ones(input [2:0] bits);
    ones = bits[0] + bits[1] + bits[2];
  endfunction

  function [2:0] checks(input [2:0] flipped);
    checks = {1'b0, flipped[2] ^ flipped[1], flipped[1] ^ flipped[0]};
  endfunction

  // The time is left at 0. The testbench fills in the simulator's own.
  task play(input [2:0] number);
    begin
      m_axis_tdata <= {PLAY_AT + number, 32'd0};
      m_axis_tvalid <= 1;
      block <= number;
      results <= 0;  // so that a lost word does not leave the last block's
      state <= WAIT;
    end
  endtask

  always @(posedge aclk) begin
    m_axis_tvalid <= 0;
    done <= 0;
    case (state)
      IDLE:
      if (start) begin
        count <= 0;
        for (pattern = 0; pattern < 8; pattern = pattern + 1) faults[pattern] <= ones(pattern);
        play(PREPARE);
      end
      WAIT:  // a reply ends with the address of the message that it answers
      if (s_axis_tvalid) begin
        if (s_axis_tdata[63:32] == RESULTS) results <= s_axis_tdata[2:0];
        if (s_axis_tdata[63:32] == PLAY_AT + block) state <= NEXT;
      end
      NEXT:
      case (block)
        PREPARE: play(CYCLE);
        CYCLE: begin
          syndromes <= {results[1:0], syndromes} >> 2;
          count <= count + 1;
          if (count + 1 < CYCLES) play(CYCLE);
          else state <= DECODE;
        end
        READ: begin
          done  <= 1;
          state <= IDLE;
        end
        default: state <= CORRECT;
      endcase
      DECODE: begin
        for (pattern = 0; pattern < 8; pattern = pattern + 1) begin
          fewest = 255;
          for (earlier = 0; earlier < 8; earlier = earlier + 1)
            if (faults[earlier] + ones(pattern ^ earlier) < fewest)
              fewest = faults[earlier] + ones(pattern ^ earlier);
          faults[pattern] <= fewest + ones(checks(pattern) ^ syndromes[1:0]);
        end
        syndromes <= syndromes >> 2;
        count <= count - 1;
        if (count == 1) state <= CHOOSE;
      end
      CHOOSE: begin
        best = 0;
        for (pattern = 1; pattern < 8; pattern = pattern + 1)
          if (faults[pattern] < faults[best]) best = pattern;
        correction <= best;
        state <= CORRECT;
      end
      CORRECT: begin
        correction <= correction & (correction - 1);  // all but its lowest 1
        play(correction[0] ? FLIP : correction[1] ? FLIP + 1 : correction[2] ? FLIP + 2 : READ);
      end
    endcase
  end
endmodule

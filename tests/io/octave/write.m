% Writes the files of this folder, apart from find_* and ss_v7: octave-cli write.m
% They come from Octave 7.3 with its control package, as Debian 12 has them.
1;
pkg load control
save_header_format_string("# Created by Octave 7.3.0");

function save_all(stem, s)
  for version = {"text", "v6", "v7"}
    save(["-" version{1}], [stem "_" version{1} ".mat"], "-struct", "s");
  end
end

% What a workspace holds beside a model. Each kind has its own way of being stored.
strays.index = find([1 0 1]);
strays.indices = {find([0 1 1]), "abc", {find([1; 1])}};
strays.word = "abcd";
strays.greek = "θ µ";
strays.rows = ["ab"; "cd"];
strays.lines = ["x\n# name: B\n# type: scalar\n7"; "y\n# name: C\n# type: scalar\n8"];
strays.pages = repmat("a", [1 2 2]);
strays.blank = "";
strays.nothing = [];
strays.mask = [true false];
strays.counts = int16([1 2 3]);
strays.byte = uint8(1);
strays.low = single([1 2 3]);
strays.z = [1i 2];
strays.thin = sparse([1 0; 0 2]);
strays.hollow = sparse(2, 2);
strays.pattern = sparse([true false]);
strays.runs = struct("A", {1, "abc"});
strays.none = struct();
strays.G = ss(-1, 1, 1, 0);
strays.H = tf(1, [1 1]);

% A plant whose ccr is not the default, so that losing the last variable changes the model.
model.R = eye(2);
model.M = sparse([0.7 0; 0 0]);
model.N = int8([1 0]);
model.D = 0:1;
model.S = single([1 0; 0 1; 0 0]);
model.K = [0; 0; 0.5];
model.ccr = [0 1; -1 0];

% The strays come first, so that a wrong step over one of them loses the model.
both = cell2struct([struct2cell(strays); struct2cell(model)], [fieldnames(strays); fieldnames(model)]);
for name = fieldnames(both)'
  eval([name{1} " = both." name{1} ";"]);
end
for version = {"text", "v6", "v7"}
  save(["-" version{1}], ["workspace_" version{1} ".mat"], fieldnames(both){:});
end
save_all("struct", struct("lab", both));

% Only the text format can hold these.
gain = 2;
lab = struct("f", @(x) gain * x, "g", @sin);
for name = fieldnames(model)'
  lab.(name{1}) = model.(name{1});
end
lab.D = find([1 1]) - 1;
lab.R = eye(2)(:, [1 2]);
save -text handles_text.mat lab

% Text keeps a range as its base, limit and step. The binary formats keep the elements.
ranges = struct();
for text = {"1000:0.1:1000.3", "0:0.1:0.3", "0:0.1:0.35", "1:-0.1:0.7", "-1e6:0.1:-999999.3", "1.8:0.05:1.9", ...
            "1.85:0.05:1.9", "6.5e5:1e-3:650000.007", "0:1e-9:3e-9", "1:3:9", "0:0.1:0.29999999999999", ...
            "-(0:0.1:0.3)", "(0:0.1:0.3) + 1000", "(1:3) * 0.1", "(1:3) * 0", "-0.3:0.1:0", "1:1e-15:1+4e-15", ...
            "0:10:39.99999999999999"}
  r = eval(text{1});
  ranges.(sprintf("r%d", numfields(ranges) + 1)) = struct("a", -1, "b", r, "c", 1);
end
save_all("ranges", ranges);

[A, B, C, D, Ts] = ssdata(c2d(ss(-1, 1, 1, 0), 0.1));
save_all("discrete", struct("A", A, "B", B, "C", C, "D", D, "Ts", Ts));

save_all("indices", struct("a", sparse(true), "b", find([1 0 1]), "c", sparse([false; true])));
